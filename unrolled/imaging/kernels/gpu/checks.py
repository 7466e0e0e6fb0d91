"""Small trials of each kernel against the plain layers, which come before its first use."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.imaging.kernels.gpu import gates, tv_solver
from unrolled.imaging.problems.total_variation import TVDenoising
from unrolled.imaging.regularisers.gate import Pointwise
from unrolled.imaging.steps.tv_sweeps import TVData, plain_sweeps

_TOLERANCE = 1e-3


def tv(
    device: torch.device, dtype: torch.dtype, isotropic: bool, solid: bool, weighted: bool
) -> None:
    image = _scattered(device, 2, 3, *[3] * solid, 17, 19).to(dtype)
    spacing, weight = (2.0, 1.0, 1.5) if solid else None, image.new_tensor([0.1, 0.3])
    data = TVData(image, weight, isotropic, spacing, image.abs() if weighted else None)
    table = np.tile([1.0, 0.1, 0.8], (2, 3, 1))
    run = tv_solver.GPURun(data)
    run.advance(run.everyone, table, True)
    ours, theirs = run.estimate(True), plain_sweeps(data, None, torch.tensor(table))
    _require_close([ours.x, ours.multiplier], [theirs.x, theirs.multiplier])
    if not weighted:
        gap, fit, variation = torch.from_numpy(run.sums()).to(image).T
        problem = TVDenoising(image, weight, isotropic, spacing=spacing)
        _require_close([gap / (fit + weight * variation)], [problem.gap(theirs)])


def gate(device: torch.device) -> None:
    shapes = (2, 5, 7, 9), (2, 5), (2, 1, 7, 9), (2, 5, 7, 9), (5,)
    leaves = v, sharpness, local, share, slope = [
        _scattered(device, *s).requires_grad_() for s in shapes
    ]
    results = []
    for parts in (gates.Fused(), Pointwise()):
        removed = parts.removed(v, parts.energy(v, sharpness, local), share, slope)
        results.append([removed, *torch.autograd.grad(removed.square().sum(), leaves)])
    _require_close(*results)


def _scattered(device: torch.device, *shape: int) -> Tensor:
    """Numbers with no pattern, which leave the random generator alone."""
    return torch.arange(1, 1 + math.prod(shape), device=device).float().square().sin().view(shape)


def _require_close(ours: list[Any], theirs: list[Any]) -> None:
    for own, other in zip(ours, theirs, strict=True):
        if not (own - other).norm() <= _TOLERANCE * other.norm():
            raise ArithmeticError("it disagrees with the plain layers")
