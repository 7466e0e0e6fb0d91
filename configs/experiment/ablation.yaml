# @package _global_
# What the ablations share: three seeds of a short run. Name the keys to sweep beside it.
trainer:
  epochs: 4
  steps_per_epoch: 50
  progress: false

data:
  batch_size: 4

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
