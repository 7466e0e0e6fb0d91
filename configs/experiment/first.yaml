# @package _global_
# A first run: ip-ADMM that learns α, s and λₖ, with a few small filters and their shrinkage.
defaults:
  - override /loss: mse

data:
  weight: 0.025
  weight_exponent: 1.0
  penalty: 3.0
  patch: 32

model:
  depth: 6
  filters: 24
  filter_size: 5
  shrinkage: spline
  # Learned filters have no fast linear solve, so the sweep is linearised.
  step: {_target_: unrolled.steps.Linearised}

schedule:
  learn_weight: true

loss:
  power: 0.5

trainer:
  epochs: 5
  learning_rate: 0.04
