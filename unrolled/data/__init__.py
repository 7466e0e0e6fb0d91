"""Data sets and degradations, as seeded batches. Each module is imported by its name."""

__all__ = [
    "batches",
    "camera",
    "examples",
    "families",
    "images",
    "mixed_noise",
    "pairs",
    "patterns",
    "photographs",
    "programs",
    "varied",
    "vectors",
]
