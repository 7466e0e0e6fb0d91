# Parallel-beam CT, with data.kept views for each pixel of a patch's side.
defaults: [mri, _self_]

task: ct
sigma: 0.5/255
