algorithm: anderson_admm
options:
  step_size: ${data.penalty}
