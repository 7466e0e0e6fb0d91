# @package _global_
defaults:
  - restoration
  - _self_
  - override /data: inpaint

data:
  weight: 0.02

model:
  options: {step_size: 0.3}
