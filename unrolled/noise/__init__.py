"""Estimating the noise in an image."""

from unrolled.noise._blocks import measure_noise
from unrolled.noise._describe import Stretch, describe, describe_noise
from unrolled.noise._white import estimate_noise, white_deviation

__all__ = [
    "Stretch",
    "describe",
    "describe_noise",
    "estimate_noise",
    "measure_noise",
    "white_deviation",
]
