# @package _global_
# The shipped `volume` model.
defaults:
  - override /data: volume
  - override /model: inertial_admm
  - override /loss: mse

model:
  depth: 20
  options: {step_size: 0.06, inertia: 0.1, relaxation: 1.6}

schedule:
  learn: [step_size, inertia, relaxation]
  learn_weight: true

loss:
  power: 0.05

trainer:
  epochs: 5
  steps_per_epoch: 100
  learning_rate: 0.03
