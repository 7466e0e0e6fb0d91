defaults: [tv, _self_]

task: inpaint
kept: 0.3
sigma: 2.55/255
weight: 0.1
weight_exponent: 1.0
penalty: 0.1
validation_patch: 64
validation_size: 8
