algorithm: pdhg
options:
  step_size: ${data.penalty}
