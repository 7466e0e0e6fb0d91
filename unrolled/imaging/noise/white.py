"""`estimate_noise`."""

import math

import torch
from torch import Tensor

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.checks import require_finite
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike, as_images, informative_channels
from unrolled.operators import cosine_matrix

_MOST_PATCHES = 100_000
_PATCHES_PER_DIMENSION = 8
_SIDE = 8
_SHORTEST_BLANK_RUN = 4
_FLAT_SHARE = 0.05
_FEWEST_FLAT_PATCHES = 3000


@in_full_precision
def estimate_noise(
    image: ImageLike, *, channel_axis: int | None = None, white: float | None = None
) -> Tensor:
    """Estimate the standard deviation of white Gaussian noise.

    It is the smaller of two estimates, since texture can only raise either. One takes the
    smallest eigenvalues of the patches' covariance (Chen, Zhu and Heng, 2015). The other takes
    the highest frequencies of the patches that have least at the lower ones. Blank and saturated
    regions, and channels that are constant or repeated, are left out. A camera's noise has little
    at those frequencies, so choose `describe_noise` for a photograph.

    Args:
        image: An image or a batch, in any form that `denoise` takes.
        channel_axis: The axis of the channels, where the shape leaves that in doubt.
        white: The value of white, if it is not the usual one for the image's type.

    Returns:
        σ as a share of white: a 0-d tensor, or one value for each image of a batch.

    Example:
        >>> sigma = unrolled.estimate_noise(0.5 + 0.05 * torch.randn(200, 200))
        >>> round(sigma.item(), 2)
        0.05
    """
    given = as_images(image, channel_axis, white)
    images = given.on_unit_scale()
    require_finite(images, "image")
    sigma = torch.stack([white_deviation(sample) for sample in images]).to(images.dtype)
    return sigma if given.is_batch else sigma[0]


def white_deviation(image: Tensor) -> Tensor:
    channels = informative_channels(image) or [0]
    image = (image if len(channels) == len(image) else image[channels]).detach()
    by_spectrum, by_flat_patches = _from_eigenvalues(image), _from_flat_patches(image)
    return by_spectrum if by_flat_patches is None else torch.minimum(by_spectrum, by_flat_patches)


def _with_whole_noise(patches: Tensor, image: Tensor) -> Tensor:
    """Which patches (count, C, rows, columns) have lost none to clipping or a blank region."""
    values = patches.flatten(1)
    whole = (values.amin(1) > image.min()) & (values.amax(1) < image.max())
    for dim in (2, 3):
        if patches.shape[dim] >= _SHORTEST_BLANK_RUN:
            constant = patches.amax(dim) == patches.amin(dim)
            whole &= ~constant.all(1).any(1)
    return whole


def _from_flat_patches(image: Tensor) -> Tensor | None:
    """White noise is independent across frequencies, so choosing by some biases no others."""
    if min(image.shape[1:]) < _SIDE:
        return None
    step = math.ceil(math.sqrt(image.numel() / (2 * _MOST_PATCHES))) | 1
    patches = image.unfold(1, _SIDE, step).unfold(2, _SIDE, step).reshape(-1, 1, _SIDE, _SIDE)
    patches = patches[_with_whole_noise(patches, image)].flatten(1).double()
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
    patches = _patches(image)
    whole = _with_whole_noise(patches, image)
    enough = whole.sum() >= _PATCHES_PER_DIMENSION * patches[0].numel()
    patches = (patches[whole] if enough else patches).flatten(1).double()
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
            return (windows.movedim(0, 2) if joint > 1 else windows).reshape(
                -1, joint, rows, columns
            )
    raise InputError(f"a {height}×{width} image is too small to estimate its noise; give sigma")
