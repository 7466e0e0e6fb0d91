# @package _global_
# How many layers.
defaults: [ablation, _self_]

hydra:
  sweeper:
    params:
      model.depth: 3,5,10,20
