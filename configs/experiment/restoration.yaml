# @package _global_
# What deblur, inpaint and mri share: the layers of `filters`, in a smaller network.
defaults:
  - override /model: linearised_admm
  - override /loss: mse

model:
  depth: 10
  filters: 16
  filter_size: 5
  shrinkage: spline
  options: {relative_step: 1.0, memory: 0.8, extrapolation: 0.0}

schedule:
  learn: [step_size, relative_step, inertia, memory, extrapolation]
  learn_weight: true

loss:
  power: 0.5

trainer:
  epochs: 10
  learning_rate: 0.02
