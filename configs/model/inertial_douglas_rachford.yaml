algorithm: inertial_douglas_rachford
options:
  step_size: 1.0
  inertia: 0.2
