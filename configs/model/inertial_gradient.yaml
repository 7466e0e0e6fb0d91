algorithm: inertial_gradient
options:
  damping: 3.0
