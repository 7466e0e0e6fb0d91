# The squared error against the clean signal.
kind: mse
every: null
power: 1.0
