# @package _global_
# The shipped `sparse-40db` model.
defaults: [sparse, _self_]

data:
  harder: 1.0
  snr: 40
