name: sidd
description: Six pairs of real phone photographs.
credit: Abdelhamed, Lin and Brown, 2018.
terms: For research and education.
source:
  repository: https://github.com/yilmazdoga/deep-residual-autoencoder-for-real-image-denoising
layout: data/sidd holds NOISY_N.png and GT_N.png, for N of 1, 2, 4, 6, 8 and 10.
sha256: 8936f5424886edf7da706a0e31b93a6bdd4d3b6c1fd5e32ca85847cfa269b084
use: unrolled evaluate data/sidd
