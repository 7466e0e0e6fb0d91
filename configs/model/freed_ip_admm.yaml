algorithm: freed_ip_admm
options:
  step_size: ${data.penalty}
