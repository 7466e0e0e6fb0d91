"""The files of a run's folder."""

CONFIG = "config.yaml"
METRICS = "metrics.csv"
CHECKPOINT = "checkpoints/last.ckpt"
RESULTS = "results.json"
"""Written last, so it marks a finished run."""
FAILURE = "failure.txt"
