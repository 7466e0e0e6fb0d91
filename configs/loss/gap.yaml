# The duality gap, for a start that the solver can certify early. It needs no clean signal.
kind: gap
every: null
power: 0.3
