algorithm: ip_admm
options:
  damping: 5.0
  step_size: ${data.penalty}
  index: {rule: power, scale: 0.002, exponent: 2}
