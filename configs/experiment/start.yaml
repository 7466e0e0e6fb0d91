# @package _global_
# The learned start of denoise_tv, given data.root; data.isotropic=false trains the other one.
# Its kernel has no inertia or relaxation, which bought less than they cost.
defaults:
  - override /model: linearised_admm
  - override /loss: gap

data:
  sigma: [4/255, 60/255]
  weight_spread: 4.0
  patch: 40
  batch_size: 16
  validation_size: 48

model:
  depth: 48
  options:
    step_size: {rule: power, scale: 0.1, exponent: 1, shift: 2}

schedule:
  learn: [step_size, relative_step, extrapolation]
  levels: [0.05, 3.2, 7]

loss:
  every: 4

trainer:
  epochs: 7
  learning_rate: 0.02

summary: false
