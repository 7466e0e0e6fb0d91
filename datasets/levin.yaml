name: levin
description: Eight measured kernels of camera shake, from 13×13 to 27×27 pixels.
credit: Levin, Weiss, Durand and Freeman, 2009.
terms: For research and education.
source:
  repository: https://github.com/cszn/DPIR
  file: Levin09.mat
layout: Copy the file to data/levin. It is one MATLAB cell array, and is read as it is.
sha256: 377ce2fa5c95784cf454eb1c6e286038dc2ace76fb94a15ba6383a8f7b48aa1d
use: unrolled evaluate data/bsd68 --kernel data/levin/Levin09.mat
