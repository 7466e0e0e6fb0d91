algorithm: ista
options:
  relative_step: 1.0
