"""Scores and tuned baselines. Private: `unrolled evaluate` and training runs are its surface."""

__all__ = [
    "baselines",
    "blind",
    "cases",
    "metrics",
    "protocols",
    "restoration",
    "risk",
    "runs",
    "tables",
]
