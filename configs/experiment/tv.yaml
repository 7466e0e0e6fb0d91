# @package _global_
# The shipped `tv` model, given data.root.
defaults:
  - override /model: freed_ip_admm

data:
  sigma: [5/255, 50/255]
  weight_spread: 1.5
  batch_size: 16
  validation_size: 48

schedule:
  levels: [0.05, 0.8, 5]

loss:
  power: 0.01

trainer:
  epochs: 25
  learning_rate: 0.03
