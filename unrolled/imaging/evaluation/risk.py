"""A denoiser's squared error, estimated with no clean image (Stein 1981; Ramani et al. 2008)."""

from collections.abc import Callable

import torch
from torch import Tensor

from unrolled._utils.tensors import inner, times
from unrolled.imaging.problems.noise import BAND_EDGES, Noise, relative_variance
from unrolled.imaging.regularisers.filters import opponent
from unrolled.operators import cosine_matrix

_NUDGE = 0.05  # of the noise


def noise_like(images: Tensor, noise: Tensor | Noise) -> Tensor:
    """A draw of the noise that σ or a description gives each of these images."""
    white = torch.randn_like(images)
    if isinstance(noise, Tensor):
        return times(noise, white)
    height, width = images.shape[2:]
    rows, columns = (torch.arange(size).to(images) / (2 * size) for size in (height, width))
    band = torch.bucketize(torch.hypot(rows[:, None], columns), images.new_tensor(BAND_EDGES))
    down, across = (cosine_matrix(size).to(images) for size in (height, width))
    shaped = down.T @ (white * noise.spectrum[:, :, band]) @ across
    return opponent(shaped, inverse=True) * relative_variance(images, noise).sqrt()


def risk_with_noise(
    denoiser: Callable[[Tensor], Tensor], noisy: Tensor, output: Tensor, noise: Tensor | Noise
) -> Tensor:
    """An unbiased estimate of each image's mean squared error, plus its noise's variance.

    `output` is `denoiser(noisy)`. The sum is the error against a second noisy copy, which is
    positive, and has the error's own minimum.
    """
    # Shot noise is skewed, which a network would learn to exploit. Taking its variance halfway
    # from the scene to the pixel's own value accounts for that, to second order.
    probe = noise_like((output.detach() + noisy) / 2, noise)
    response = inner(probe, denoiser(noisy + _NUDGE * probe) - output) / _NUDGE
    return (inner(output - noisy, output - noisy) + 2 * response) / noisy[0].numel()
