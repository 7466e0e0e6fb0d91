"""The `unrolled` command. Private: its flags are the surface."""

__all__ = ["main"]
