algorithm: guler_first
options:
  step_size: 1.0
