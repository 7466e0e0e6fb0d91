"""Quality against the clean signal. Images are (N, C, H, W), with 1 for white."""

import torch
from torch import Tensor

from unrolled.operators import Convolution, gaussian_kernel


def psnr(restored: Tensor, clean: Tensor) -> Tensor:
    """Decibels for each image, with no clipping."""
    return -10 * (restored - clean).abs().double().square().flatten(1).mean(1).log10()


def nmse(recovered: Tensor, clean: Tensor) -> Tensor:
    """Decibels, pooled over the batch."""
    return (
        10 * ((recovered - clean).double().square().sum() / clean.double().square().sum()).log10()
    )


def ssim(restored: Tensor, clean: Tensor) -> Tensor:
    """Structural similarity for each image (Wang et al. 2004): a Gaussian window of 1.5 px."""
    window = gaussian_kernel(1.5).to(clean.device, torch.float64)
    a, b = ((x.abs() if x.is_complex() else x).double() for x in (restored, clean))
    mean_a, mean_b, aa, bb, ab = map(Convolution(window), (a, b, a * a, b * b, a * b))
    energy, product = mean_a.square() + mean_b.square(), mean_a * mean_b
    brightness = (2 * product + 0.01**2) / (energy + 0.01**2)
    structure = (2 * (ab - product) + 0.03**2) / (aa + bb - energy + 0.03**2)
    similarity, border = brightness * structure, len(window) // 2
    if min(clean.shape[2:]) > 2 * border:
        similarity = similarity[..., border:-border, border:-border]
    return similarity.flatten(1).mean(1)
