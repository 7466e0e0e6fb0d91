algorithm: prox_admm
options:
  step_size: 1.0
