"""Training with Lightning and Hydra. Private: `unrolled train` and its configs are its surface."""

__all__ = ["entry"]
