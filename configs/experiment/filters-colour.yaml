# @package _global_
# Adds colour to a run of `filters`, given as start_from, and leaves its grey results as they are.
defaults: [filters, _self_]

freeze_start: true

data:
  channels: 3
  batch_size: 4

model:
  shrinkage: colour_spline

trainer:
  epochs: 12
  steps_per_epoch: 250
