# @package _global_
defaults:
  - restoration
  - _self_
  - override /data: ct

data:
  weight: 0.01

model:
  options: {step_size: 0.2}
