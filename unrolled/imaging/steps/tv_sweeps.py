"""Linearised ADMM on TV denoising, written out, as the prox within `TVSplitting`."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.tensors import per_sample, times
from unrolled.functions import L1, GroupL21
from unrolled.operators import FiniteDifferences
from unrolled.problems import Estimate


class TVData(NamedTuple):
    """minimise ½ Σ fidelity·(x − image)² + weight·TV(x), for each sample."""

    image: Tensor
    """(N, C, H, W), or (N, C, D, H, W) with a `spacing`."""
    weight: Tensor
    isotropic: bool = True
    spacing: tuple[float, ...] | None = None
    fidelity: Tensor | None = None
    """Shaped as an image. With it, there is no gap."""


def unit_spacing(x: Tensor) -> tuple[float, ...] | None:
    """That of cubic voxels, if `x` holds volumes."""
    return (1.0,) * 3 if x.ndim == 5 else None


class TVProx:
    """Iterations from `start`, towards an image that may change between calls."""

    def __init__(self, data: TVData, start: Estimate) -> None:
        self.data, self.estimate = data, start

    def __call__(self, image: Tensor | None, table: Tensor) -> Tensor:
        self.data = self.data if image is None else self.data._replace(image=image)
        self.estimate = plain_sweeps(self.data, self.estimate, table)
        return self.estimate.x

    def multiplier(self) -> Tensor:
        assert self.estimate.multiplier is not None
        return self.estimate.multiplier


def plain_sweeps(data: TVData, start: Estimate | None, table: Tensor) -> Estimate:
    """An iteration for each (ρ, τ, θ) of `table`, (N, count, 3)."""
    image, fidelity = data.image, 1.0 if data.fidelity is None else data.fidelity
    differences = FiniteDifferences(image.ndim - 2, spacing=data.spacing)
    norm = GroupL21(dim=(1, 2)) if data.isotropic else L1()
    norm.weight = data.weight  # set afterwards, as a check of it would synchronise a GPU
    x, _, z = start or Estimate(image)
    z = torch.zeros_like(differences(x)) if z is None else z
    for penalty, step, theta in table.to(image).permute(1, 2, 0):
        z, before = norm.conjugate_prox(z + times(penalty, differences(x)), 1.0), z
        pull, tau = differences.adjoint(z + times(theta, z - before)), per_sample(step, x)
        x = x + tau * (fidelity * (image - x) - pull) / (1 + tau * fidelity)
    return Estimate(x, None, z)
