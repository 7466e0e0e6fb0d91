name: cbsd68
description: The 68 test images of BSD68, in colour.
credit: The Berkeley Segmentation Dataset (Martin, Fowlkes, Tal and Malik, 2001).
terms: For research and education.
source:
  repository: https://github.com/cszn/FFDNet
  folder: testsets/CBSD68
layout: Copy the 68 PNG files into one folder such as data/cbsd68.
sha256: 3ae31b228e4de767ed2852923983f27280abbcc34aadd49843de9e70b303096f
use: unrolled evaluate data/cbsd68 --noise white --sigma 25/255
