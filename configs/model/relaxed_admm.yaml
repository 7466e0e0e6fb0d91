algorithm: relaxed_admm
options:
  step_size: ${data.penalty}
  relaxation: 1.8
