name: chest100
description: 100 magnitude MR images of the chest, 256×256.
credit: Yang, Sun, Li and Xu, 2016.
terms: For research and education.
source:
  repository: https://github.com/yangyan92/Deep-ADMM-Net
layout: >-
  Save the training images, which are MATLAB files, as 16-bit PNG in data/mri. Add test_001.png to
  test_100.png of train400 to that folder. The checksum is that of the 100 chest images alone, and
  depends on the PNG encoder.
sha256: d64c176fb4168c849f9db3db314bc858e6d9994e05bb67c1205ba2c6c49562e4
use: unrolled train experiment=shipped-mri data.root=data/mri
