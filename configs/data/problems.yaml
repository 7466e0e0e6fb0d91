# A family of your own problems, from data._target_.
task: problems
weight: 1.0
penalty: 1.0
batch_size: 64
validation_size: 256
