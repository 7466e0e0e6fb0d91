# @package _global_
# The shipped `sparse-blind` model.
defaults:
  - override /data: sparse
  - override /model: vamp
  - override /loss: mse

data:
  varied: true
  density: 0.22
  batch_size: 32
  validation_size: 100
  held_out_batches: 16

model:
  depth: 32
  shrinkage: mixture

trainer:
  epochs: 8
  learning_rate: 0.004
