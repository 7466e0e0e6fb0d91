"""Approximate message passing (Donoho, Maleki and Montanari 2009), as a baseline."""

import torch
from torch import Tensor

from unrolled.regularisers import SpikeAndSlab


def amp(A: Tensor, b: Tensor, depth: int) -> Tensor:
    """With the prior of `vamp`, whose density and variance it estimates too. A has unit columns."""
    (rows, columns), prior = A.shape, SpikeAndSlab.gaussian(b)
    x, misfit = b.new_zeros(len(b), columns), b
    density = b.new_full((len(b), 1), min(0.5, 0.3 * rows / columns))
    power = b.square().sum(1, keepdim=True) / columns / density
    for _ in range(depth):
        error = misfit.square().mean(1, keepdim=True) + 1e-30
        x, variance, activity = prior.posterior(x + misfit @ A, error, torch.logit(density), power)
        misfit = b - x @ A.T + misfit * variance.sum(1, keepdim=True) / (rows * error)
        density = activity.mean(1, keepdim=True).clamp(0.5 / columns, 1 - 0.5 / columns)
        power = (x.square() + variance).mean(1, keepdim=True) / density
    return x
