# @package _global_
# The paper's rule with learned constants, against free coefficients in each layer.
defaults: [ablation, _self_]

hydra:
  sweeper:
    params:
      schedule: tied,free
