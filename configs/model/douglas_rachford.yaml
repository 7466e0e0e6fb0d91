algorithm: douglas_rachford
options:
  step_size: 1.0
