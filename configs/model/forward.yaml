algorithm: forward
options:
  relative_step: 1.0
