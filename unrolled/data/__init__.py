"""Data sets and degradations, as seeded batches. Each module is imported by its name."""

__all__ = [
    "batches",
    "camera",
    "degradations",
    "examples",
    "families",
    "images",
    "mixed_noise",
    "pairs",
    "patterns",
    "photographs",
    "varied",
    "vectors",
]
