"""Small helpers that know nothing of optimisation. Each module is imported by its name."""

__all__ = [
    "ambient",
    "caches",
    "checks",
    "derivatives",
    "devices",
    "files",
    "moving",
    "numbers",
    "resources",
    "targets",
    "tensors",
    "warning",
]
