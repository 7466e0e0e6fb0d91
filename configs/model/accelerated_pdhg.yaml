algorithm: accelerated_pdhg
options:
  step_size: ${data.penalty}
