"""`denoise`."""

import numpy as np
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled.core import Network
from unrolled.models import Denoiser, TaskSpec
from unrolled.tasks._arguments import Data, Numbers, as_images, as_per_sample
from unrolled.tasks._models import ModelLike, finite, resolve, warn_outside_range
from unrolled.tasks._tiles import by_tiles
from unrolled.tasks._white_noise import estimate_noise

# Values times filters in one tile: 0.8 GB of multipliers in the fused kernel.
_TILE_BUDGET = 100_000_000
_PLAIN_LAYERS_NEED = 6


def denoise(image: Data, sigma: Numbers | None = None, *, model: ModelLike = "filters") -> Tensor:
    """Remove white Gaussian noise of standard deviation `sigma`, estimated if not given.

    `image` is (H, W), (C, H, W) or (N, C, H, W), with 0 for black and 1 for white. `model` is a
    shipped name, a run's folder, a model file, a `Network` for TV denoising, or any module
    called as `model(images, sigma)`. Large images go through learned filters in tiles.
    """
    images = as_images(image)
    require_finite(images, "image")
    levels = estimate_noise(images) if sigma is None else as_per_sample(sigma, images, "sigma")
    module = resolve(model, Denoiser, TaskSpec("tv", weight_exponent=1.3), images.device)
    if not isinstance(module, Denoiser):
        return finite(module(images, levels)).reshape(np.shape(image))
    if not isinstance(model, Network):
        warn_outside_range(module.task, levels)
    if module.reach is None:
        restored = module(images, levels)
    else:
        # Filters are trained in float32, and their kernel is written for it.
        fused = module.fused and images.device.type == "cpu"
        most = _TILE_BUDGET // module.spec.filters // (1 if fused else _PLAIN_LAYERS_NEED)
        restored = by_tiles(module, images.float(), levels.float(), module.reach, most)
    return finite(restored).to(images.dtype).reshape(np.shape(image))
