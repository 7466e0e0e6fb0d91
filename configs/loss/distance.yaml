# The geometric mean of each problem's relative distance to its solution.
kind: distance
every: null
power: 1.0
