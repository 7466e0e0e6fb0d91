# @package _global_
# Sixteen layers of plain soft thresholding.
defaults: [sparse, _self_]

data:
  harder: 1.0
  weight: 0.03

model:
  shrinkage: null
  adaptive: false
  options: {memory: 1.0}

trainer:
  epochs: 10
