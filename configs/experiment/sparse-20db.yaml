# @package _global_
# The shipped `sparse-20db` model.
defaults: [sparse, _self_]

data:
  harder: 1.0
  snr: 20
  weight: 0.45
  penalty: 0.3

model:
  shrinkage: spline
  knots: [0.5, 1, 1.5, 2, 3, 4, 6]
