"""Splittings that use the structure of an image."""
