name: train400
description: 400 grey crops of 180×180.
credit: The Berkeley Segmentation Dataset (Martin, Fowlkes, Tal and Malik, 2001).
terms: For research and education.
source:
  repository: https://github.com/cszn/DnCNN
  folder: TrainingCodes/DnCNN_TrainingCodes_v1.0/data/Train400
layout: Copy the 400 files, test_001.png to test_400.png, into one folder such as data/train400.
sha256: 210c2ed3e3072767c7689455d36525e1a3e9244968967a9097364c40ad24474a
use: unrolled train data.root=data/train400
