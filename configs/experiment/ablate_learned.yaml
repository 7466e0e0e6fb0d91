# @package _global_
# Which of α (inertia), s (step_size) and λₖ (index) are learned.
defaults: [ablation, _self_]

hydra:
  sweeper:
    params:
      schedule.learn: "[],[inertia],[step_size],[index],[inertia,step_size,index]"
