# Beside metrics.csv, which is always written.
tensorboard: true
