name: bsd68
description: The 68 grey test images of the denoising literature, 481×321 or 321×481.
credit: The Berkeley Segmentation Dataset (Martin, Fowlkes, Tal and Malik, 2001).
terms: For research and education.
source:
  repository: https://github.com/cszn/DnCNN
  folder: testsets/BSD68
layout: Copy the 68 files, test001.png to test068.png, into one folder such as data/bsd68.
sha256: 141797011cfb0901713499be26b4c320b9facb0683f5cd88af3528a73c2a2c2e
use: unrolled evaluate data/bsd68 --sigma 25/255 --tune-on data/train400
