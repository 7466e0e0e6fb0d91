"""Photographs and simulated measurements, as seeded batches."""
