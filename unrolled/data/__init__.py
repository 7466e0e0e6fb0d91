"""Seeded training, validation and test batches. Private: the configs are its surface."""

__all__ = ["batches", "degradations", "photographs"]
