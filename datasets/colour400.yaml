name: colour400
description: 400 colour JPEGs of 481×321 or 321×481, none of which is in BSD68.
credit: BSDS500 (Arbeláez, Maire, Fowlkes and Malik, 2011).
terms: For research and education.
source:
  repository: https://github.com/BIDS/BSDS500
  folder: BSDS500/data/images
layout: >-
  Copy the JPEGs of train and test into one folder such as data/colour400. Leave out val, which
  holds BSD68.
sha256: eb06dad21b4525d09b40ce47288c407ecb37b936c560e6ecdf3fb91551b951d9
use: unrolled train experiment=blind data.root=data/colour400
