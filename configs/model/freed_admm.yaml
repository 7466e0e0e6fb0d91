algorithm: freed_admm
options:
  step_size: ${data.penalty}
