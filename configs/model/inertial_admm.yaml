algorithm: inertial_admm
options:
  step_size: ${data.penalty}
  inertia: 0.2
