# @package _global_
# The shipped `restore` model, given data.root, a folder of clean colour photographs.
defaults:
  - blind
  - _self_
  - override /data: operator

start_from: blind

data:
  varied: true
  noise: white
  sigma: [0.3/255, 20/255]
  weight: 0.07
  patch: 96
  batch_size: 4
  validation_size: 6
  held_out_batches: 10

model:
  depth: 12

schedule:
  learn_weight: true
  levels: [0.001, 0.08, 4]

loss:
  power: 0.25

trainer:
  epochs: 12
  steps_per_epoch: 1000
  learning_rate: 0.008
