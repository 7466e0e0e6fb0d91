algorithm: pimm
options:
  damping: 10.0
  step_size: 1.0
