algorithm: tikhonov_gradient
options:
  tikhonov: 0.1
