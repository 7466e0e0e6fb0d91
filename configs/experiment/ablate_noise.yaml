# @package _global_
# The noise level, and with it the weight.
defaults: [ablation, _self_]

hydra:
  sweeper:
    params:
      data.sigma: 10/255,25/255,50/255
