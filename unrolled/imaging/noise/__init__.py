"""Estimating the noise in an image or a measurement."""
