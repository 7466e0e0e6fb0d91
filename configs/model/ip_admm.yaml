algorithm: ip_admm
options:
  damping: 10.0
  step_size: ${data.penalty}
