# The problem's own objective, which needs no clean signal.
kind: objective
every: null
power: 0.1
