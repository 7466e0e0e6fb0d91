algorithm: consensus_admm
options:
  step_size: ${data.penalty}
  inertia: 0.2
  swapped: false
