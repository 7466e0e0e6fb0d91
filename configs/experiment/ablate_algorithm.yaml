# @package _global_
# Which algorithm is unrolled.
defaults: [ablation, _self_]

hydra:
  sweeper:
    params:
      model: ip_admm,freed_ip_admm,inertial_admm,accelerated_admm,linearised_admm
