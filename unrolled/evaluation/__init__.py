"""Scores and tuned baselines. Private: `unrolled evaluate` and training runs are its surface."""

__all__ = [
    "baselines",
    "blind",
    "cases",
    "families",
    "metrics",
    "protocols",
    "restoration",
    "risk",
    "runs",
    "tables",
]
