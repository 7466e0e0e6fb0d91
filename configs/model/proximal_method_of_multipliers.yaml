algorithm: proximal_method_of_multipliers
options:
  step_size: 1.0
