"""Small helpers that know nothing of optimisation. Each module is imported by its name."""

__all__ = [
    "ambient",
    "arguments",
    "caches",
    "checks",
    "cores",
    "derivatives",
    "devices",
    "draws",
    "files",
    "moving",
    "numbers",
    "resources",
    "targets",
    "tensors",
    "warning",
]
