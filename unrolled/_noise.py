"""Estimating the noise level from the image itself."""

import math

import numpy as np
import torch
from torch import Tensor

from unrolled._arguments import Data, as_images
from unrolled._checks import require_finite
from unrolled.errors import InputError

_MOST_PATCHES = 100_000
_PATCHES_PER_DIMENSION = 8


def estimate_noise(image: Data) -> Tensor:
    """The standard deviation of white Gaussian noise: 0-d, or one for each image of a batch.

    Patches of a picture span few directions, and noise fills the rest evenly. The estimate is
    the mean of the smallest eigenvalues of the patches' covariance, taking as many as have a
    mean no larger than their median (Chen, Zhu and Heng, 2015).
    """
    images = as_images(image).detach()
    require_finite(images, "image")
    sigma = torch.stack([_estimate(sample) for sample in images]).to(images.dtype)
    return sigma if np.ndim(image) == 4 else sigma[0]


def _estimate(image: Tensor) -> Tensor:
    patches = _patches(image).double()
    centred = patches - patches.mean(0)
    variances = torch.linalg.eigvalsh(centred.T @ centred / (len(patches) - 1)).clamp(min=0)
    counts = torch.arange(1, len(variances) + 1, device=image.device)
    means = variances.cumsum(0) / counts
    medians = (variances[(counts - 1) // 2] + variances[counts // 2]) / 2
    return means[(means <= medians).nonzero().max()].sqrt()


def _patches(image: Tensor) -> Tensor:
    channels, height, width = image.shape
    joint = channels if channels <= 4 else 1  # colours share structure, which helps
    for side in range(8 if joint == 1 else 5, 1, -1):
        rows = min(side, height)
        columns = min(side * side // rows, width) if height < side else min(side, width)
        rows = min(side * side // columns, height) if width < side else rows
        count = (height - rows + 1) * (width - columns + 1) * channels // joint
        size = joint * rows * columns
        if size >= 4 and count >= _PATCHES_PER_DIMENSION * size:
            step = math.ceil(math.sqrt(count / _MOST_PATCHES)) | 1  # odd, to miss block grids
            windows = image.unfold(1, rows, step).unfold(2, columns, step)
            return (windows.movedim(0, 2) if joint > 1 else windows).reshape(-1, size)
    raise InputError(f"a {height}×{width} image is too small to estimate its noise; give sigma")
