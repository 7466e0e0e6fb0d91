"""Scores and tuned baselines. Private: `unrolled evaluate` and training runs are its surface."""
