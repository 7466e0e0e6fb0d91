# The root mean square of each problem's relative distance to its solution. The hardest decide it.
kind: rms_distance
every: null
power: 1.0
