name: cc15
description: >-
  15 crops of 512×512 from two Nikon cameras and a Canon. Each is one shot, with the mean of many.
credit: Nam, Hwang, Matsushita and Kim, 2016.
terms: For non-commercial research and education.
source:
  repository: https://github.com/csjunxu/MCWNNM-ICCV2017
  folder: Real_ccnoise_denoised_part
layout: >-
  Copy the files that end in _real.png and _mean.png into one folder such as data/cc15. Leave out
  those that end in _ours.png.
sha256: 324d8c797b95c9a18bb2f08ccfe95c84da8f06e5fbe73a0fde44be77b5311e0b
use: unrolled evaluate data/cc15
