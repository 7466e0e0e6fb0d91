algorithm: general_proximal_point
options:
  step_size: 1.0
  h: ${model.depth}
