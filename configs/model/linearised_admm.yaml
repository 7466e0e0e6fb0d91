algorithm: linearised_admm
options:
  step_size: ${data.penalty}
