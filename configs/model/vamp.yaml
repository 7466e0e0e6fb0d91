algorithm: vamp
options:
  relaxation: 1.0
