name: brain50
description: 50 magnitude MR images of the brain, 256×256, and radial masks for them.
credit: Yang, Sun, Li and Xu, 2016; Zhang and Ghanem, 2018.
terms: For research and education.
source:
  repository: https://github.com/jianzhangcs/ISTA-Net-PyTorch
  folder: data/BrainImages_test
layout: >-
  Copy the 50 files into data/brain50. Take the masks from the same repository, such as that for 20%
  of the frequencies, with the zero frequency first. The checksum is that of the images.
sha256: 9e769e81e204292f4606f0dfd7482dadb84d96d4acb4883c474b60ab525dcead
use: unrolled evaluate data/brain50 --fourier-mask data/mask_20.npy
