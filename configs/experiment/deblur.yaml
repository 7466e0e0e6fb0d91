# @package _global_
defaults:
  - restoration
  - _self_
  - override /data: deblur

data:
  weight: 0.002

model:
  options: {step_size: 0.1}
