algorithm: fista
options:
  relative_step: 1.0
