# The classical algorithm.
defaults: [free, _self_]

learn: false
