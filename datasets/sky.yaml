name: sky
description: A real exposure of the galaxy M51.
credit: Kitt Peak National Observatory.
terms: For research and education.
source:
  repository: https://github.com/astropy/photutils-datasets
layout: data/sky/M51.fits
sha256: 96efab4280ecc0c036262601de50d38aaf1a1004a16fc2f27e2eeb97a117a8df
use: python benchmarks/real_noise.py data
