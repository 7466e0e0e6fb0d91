"""Fused paths for images, each held by tests to the plain layers that it replaces."""
