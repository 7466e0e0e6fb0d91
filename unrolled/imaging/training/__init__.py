"""Training models on images."""

from unrolled.imaging.models import Denoiser, Restorer
from unrolled.imaging.training.source import ImageSource
from unrolled.training.source import SOURCES

SOURCES[Denoiser] = SOURCES[Restorer] = ImageSource
