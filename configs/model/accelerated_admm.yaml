algorithm: accelerated_admm
options:
  step_size: ${data.penalty}
