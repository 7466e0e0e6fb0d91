defaults: [tv, _self_]

task: deblur
blur: 1.6
sigma: 2.55/255
weight: 0.02
weight_exponent: 1.0
penalty: 0.1
validation_patch: 64
validation_size: 8
