algorithm: guler_second
options:
  step_size: 1.0
