# docs/configs.md explains every key.
defaults:
  - _self_
  - data: tv
  - model: ip_admm
  - schedule: free
  - loss: objective
  - trainer: default
  - logger: csv
  - experiment: null
  - launcher: null
  - override hydra/job_logging: none

seed: 0
output: runs/${now:%Y-%m-%d_%H-%M-%S}
resume: null
start_from: null
freeze_start: false
summary: true

data:
  inputs: null
  targets: null
  matrix: null
  kernel: null
  mask: null
  varied: false
  operator: {_target_: null}
  _target_: null
  held_out_batches: 4
  held_out_seed: 0

optimizer: {_target_: null}
scheduler: {_target_: null}
callbacks: {}

model:
  depth: 10
  restart: null
  filters: 0
  filter_size: 7
  shrinkage: null
  knots: null
  adaptive: false
  inner_iterations: 10
  prox: {_target_: null}
  step: {_target_: null}
  _target_: null

hydra:
  output_subdir: null
  hydra_logging:
    root: {level: WARNING}
    loggers: {hydra: {level: INFO}}
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
