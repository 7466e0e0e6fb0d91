"""Seeded training, validation and test batches. Private: the configs are its surface."""
