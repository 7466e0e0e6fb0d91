algorithm: accelerated_forward
options:
  relative_step: 1.0
