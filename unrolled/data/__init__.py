"""Seeded training, validation and test batches. Private: the configs are its surface."""

__all__ = ["batches", "camera", "degradations", "mixed_noise", "pairs", "photographs"]
