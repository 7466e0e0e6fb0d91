# @package _global_
# The jobs of a multirun side by side on this machine. Needs hydra-joblib-launcher.
defaults:
  - override /hydra/launcher: joblib

trainer:
  progress: false

hydra:
  launcher:
    n_jobs: 2
