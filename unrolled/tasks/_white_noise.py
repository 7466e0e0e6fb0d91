"""Estimating the noise level from the image itself."""

import math

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled.errors import InputError
from unrolled.operators import cosine_matrix
from unrolled.tasks._arguments import Data, as_images

_MOST_PATCHES = 100_000
_PATCHES_PER_DIMENSION = 8
_SIDE = 8
_FLAT_SHARE = 0.05
_FEWEST_FLAT_PATCHES = 3000


def estimate_noise(image: Data) -> Tensor:
    """The standard deviation of white Gaussian noise: 0-d, or one for each image of a batch.

    It is the smaller of two estimates, since texture can only raise either. One takes the
    smallest eigenvalues of the patches' covariance (Chen, Zhu and Heng, 2015). The other takes
    the highest frequencies of the patches that have least at the lower ones.
    """
    images = as_images(image).detach()
    require_finite(images, "image")
    sigma = torch.stack([_estimate(sample) for sample in images]).to(images.dtype)
    return sigma if np.ndim(image) == 4 else sigma[0]


def _estimate(image: Tensor) -> Tensor:
    by_spectrum, by_flat_patches = _from_eigenvalues(image), _from_flat_patches(image)
    return by_spectrum if by_flat_patches is None else torch.minimum(by_spectrum, by_flat_patches)


def _from_flat_patches(image: Tensor) -> Tensor | None:
    """White noise is independent across frequencies, so choosing by some biases no others."""
    if min(image.shape[1:]) < _SIDE:
        return None
    step = math.ceil(math.sqrt(image.numel() / (2 * _MOST_PATCHES))) | 1
    patches = image.unfold(1, _SIDE, step).unfold(2, _SIDE, step).reshape(-1, _SIDE**2)
    low, high = patches.aminmax(dim=1)
    # Clipping and constant borders remove noise, and would pass for the flattest patches.
    tied = (patches.diff(dim=1) == 0).sum(1) > 0.9 * _SIDE**2
    patches = patches[(low > image.min()) & (high < image.max()) & ~tied].double()
    if len(patches) < 2 * _FEWEST_FLAT_PATCHES:
        return None
    cosines, index = cosine_matrix(_SIDE, image.device), torch.arange(_SIDE, device=image.device)
    energy = (patches @ torch.kron(cosines, cosines).T).square_()
    frequency = (index[:, None] + index).flatten()
    highest, lower = (frequency > _SIDE).double(), ((frequency > 0) & (frequency <= _SIDE)).double()
    count = max(_FEWEST_FLAT_PATCHES, int(_FLAT_SHARE * len(patches)))
    flattest = (energy @ lower).topk(count, largest=False).indices
    return ((energy[flattest] @ highest).mean() / highest.sum()).sqrt()


def _from_eigenvalues(image: Tensor) -> Tensor:
    """The mean of as many of the smallest as have a mean no larger than their median."""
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
