# @package _global_
# The grey stage of the shipped `filters` model, given data.root; filters-colour completes it.
defaults:
  - override /model: linearised_admm
  - override /loss: mse

data:
  sigma: [5/255, 55/255]
  weight: 0.025
  weight_exponent: 1.0
  patch: 64
  validation_patch: 128
  validation_size: 24

model:
  depth: 10
  filters: 48
  filter_size: 9
  shrinkage: spline
  options: {step_size: 3.0, relative_step: 1.0, memory: 0.5, extrapolation: 0.0}

schedule:
  learn: [step_size, relative_step, inertia, memory, extrapolation]
  learn_weight: true
  levels: [0.02, 0.2, 3]

loss:
  power: 0.5

trainer:
  epochs: 32
  steps_per_epoch: 500
  learning_rate: 0.012
