# @package _global_
# The shipped `blind` model, given data.root, a folder of clean colour photographs.
defaults:
  - override /model: linearised_admm
  - override /loss: mse

data:
  noise: mixed
  channels: 3
  sigma: [2/255, 75/255]
  weight_exponent: 1.0
  patch: 80
  batch_size: 6
  validation_patch: 128
  validation_size: 48
  held_out_batches: 1

model:
  depth: 8
  filters: 64
  filter_size: 6
  shrinkage: gate
  options: {step_size: 10.0, relative_step: 1.0, inertia: 0.1, memory: 0.3, extrapolation: 0.0}

schedule:
  learn: [step_size, relative_step, inertia, memory, extrapolation]

loss:
  power: 0.5

optimizer:
  _target_: unrolled.training.Muon

trainer:
  epochs: 30
  steps_per_epoch: 1000
  learning_rate: 0.008
