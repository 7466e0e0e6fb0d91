# @package _global_
# Searches for the lowest validation loss. It needs the `optuna` extra.
defaults:
  - override /hydra/sweeper: optuna

summary: false

trainer:
  epochs: 2
  progress: false

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 12
    n_jobs: 1
    sampler: {seed: 0, n_startup_trials: 4}
    params:
      trainer.learning_rate: tag(log, interval(0.003, 0.5))
      data.penalty: tag(log, interval(0.1, 10))
