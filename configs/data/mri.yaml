defaults: [tv, _self_]

task: mri
kept: 0.2
sigma: 2.55/255
weight: 0.05
weight_exponent: 1.0
penalty: 0.1
validation_patch: 64
validation_size: 8
