# DDP on every GPU of this machine. Each draws its own batch of data.batch_size.
defaults: [default, _self_]

accelerator: cuda
devices: -1
