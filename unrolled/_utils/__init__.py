"""Small helpers that know nothing of optimisation. Each module is imported by its name."""

__all__ = ["checks", "devices", "files", "numbers", "resources", "targets", "tensors"]
