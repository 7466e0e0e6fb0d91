name: shake
description: Sixteen real captures under camera shake, with truths and kernels; and a night scene.
credit: Levin, Weiss, Durand and Freeman, 2009; Cho, Wang and Lee, 2011 (the night scene).
terms: For non-commercial research and education.
source:
  repositories: [https://github.com/csdwren/SelfDeblur, https://github.com/CoupeLibrary/handleoutlier]
layout: >-
  data/shake/levin holds imI_kK.png and imI_sharp.png for I of 1 and 2, and each kernel as kK.npy,
  turned so that it convolves. The checksum is of that folder. data/shake/clipped holds city.png,
  city_kernel.png and city_sharp.png.
sha256: 86b59f51b3f1edfa4ca520b905752fa8b888256e76e5e25b2e247852392b24df
use: python benchmarks/shake.py data
