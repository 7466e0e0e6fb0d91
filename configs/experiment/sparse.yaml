# @package _global_
# The shipped `sparse` model.
defaults:
  - override /data: sparse
  - override /model: freed_ip_admm
  - override /loss: mse

data:
  weight: 0.15
  harder: 1.15

model:
  depth: 16
  shrinkage: firm
  adaptive: true
  options: {memory: 0.8}

schedule:
  learn_weight: true

trainer:
  epochs: 20
  learning_rate: 0.02
