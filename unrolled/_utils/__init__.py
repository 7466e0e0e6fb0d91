"""Small helpers that know nothing of optimisation. Each module is imported by its name."""

__all__ = [
    "ambient",
    "checks",
    "devices",
    "files",
    "numbers",
    "resources",
    "targets",
    "tensors",
    "warning",
]
