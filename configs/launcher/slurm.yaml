# @package _global_
# Each job of a multirun as a SLURM job, one task to a GPU. Needs hydra-submitit-launcher.
defaults:
  - override /hydra/launcher: submitit_slurm

trainer:
  accelerator: cuda
  progress: false

hydra:
  launcher:
    nodes: ${trainer.nodes}
    tasks_per_node: ${trainer.devices}
    gpus_per_node: ${trainer.devices}
    cpus_per_task: 4
    timeout_min: 120
