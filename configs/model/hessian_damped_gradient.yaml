algorithm: hessian_damped_gradient
options:
  damping: 3.0
  correction: 1.0
