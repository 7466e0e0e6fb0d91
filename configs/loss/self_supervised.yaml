# Stein's estimate of the squared error, which needs no clean images.
kind: self_supervised
every: null
power: 1.0
