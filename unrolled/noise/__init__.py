"""Estimating the noise in an image."""

from unrolled.noise._blocks import measure_noise
from unrolled.noise._describe import Stretch, describe
from unrolled.noise._outliers import find_outliers, with_medians
from unrolled.noise._survey import describe_noise, survey
from unrolled.noise._white import estimate_noise, white_deviation

__all__ = [
    "Stretch",
    "describe",
    "describe_noise",
    "estimate_noise",
    "find_outliers",
    "measure_noise",
    "survey",
    "white_deviation",
    "with_medians",
]
