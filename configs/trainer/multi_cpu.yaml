# DDP on two processes, through gloo.
defaults: [default, _self_]

accelerator: cpu
devices: 2
