# Weights & Biases, beside metrics.csv. It needs the `wandb` extra.
tensorboard: false
_target_: lightning.pytorch.loggers.WandbLogger
project: unrolled
name: ${output}
save_dir: ${output}
offline: false
