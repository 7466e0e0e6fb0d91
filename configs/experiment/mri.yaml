# @package _global_
defaults:
  - restoration
  - _self_
  - override /data: mri

data:
  weight: 0.01

model:
  options: {step_size: 0.2}
