# @package _global_
# A short run of every algorithm on both tasks. The pairs that do not apply are skipped.
summary: false

model:
  depth: 5
  inner_iterations: 3

data:
  batch_size: 8
  validation_size: 16

trainer:
  epochs: 2
  steps_per_epoch: 10
  learning_rate: 0.03
  progress: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: tv,sparse
      model: glob(*)
