algorithm: inertial_proximal_point
options:
  step_size: 1.0
