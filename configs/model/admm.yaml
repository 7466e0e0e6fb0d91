algorithm: admm
options:
  step_size: ${data.penalty}
