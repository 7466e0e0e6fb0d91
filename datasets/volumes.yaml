name: volumes
description: Simulated hollow bars, 32×64×64, with their truth and their 3-D PSF.
credit: EPFL's Biomedical Imaging Group.
terms: For research and education.
source:
  repository: https://github.com/hammerlab/flowdec
layout: data/volumes/bars holds data.tif, psf.tif and truth.tif.
sha256: 9de42f50e807a52405c21f134603bfcd6987c9146b457811187a7906e14f03a9
use: python benchmarks/scans.py data
