# Simulated cells under random microscopes. Sigma is the shot noise at white.
defaults: [tv, _self_]

task: volume
varied: true
sigma: [0.006, 0.25]
weight: 0.0015
weight_exponent: 1.5
penalty: 0.1
patch: 32
batch_size: 1
validation_patch: 32
validation_size: 1
held_out_batches: 12
