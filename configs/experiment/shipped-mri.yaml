# @package _global_
# The shipped `mri` model, given data.root, a folder of clean scans and photographs.
defaults:
  - shipped-restore
  - _self_
  - override /data: mri

data:
  channels: 1
  sigma: [0.3/255, 12/255]
  patch: 112
  batch_size: 2

model:
  depth: 20
  shrinkage: grey_gate

trainer:
  epochs: 6
