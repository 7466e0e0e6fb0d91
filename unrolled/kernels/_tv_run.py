"""What the fused TV iterations share on every device: their problem, and the checks of `solve`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unrolled._utils.tensors import per_sample, times
from unrolled.functions import L1, GroupL21
from unrolled.operators import FiniteDifferences
from unrolled.problems import GAP_ROUNDING, Estimate
from unrolled.solver import Checks, Outcome, note, require_finite_measure

Array = NDArray[Any]
Timetable = Callable[[int, int], Array]
"""(ρ, τ, θ) for each sample and each iteration from one count up to another: (N, count, 3)."""

TV_CHECKS = Checks(16, 8)  # a check costs as much as several fused iterations


class TVData(NamedTuple):
    """minimise ½ Σ fidelity·(x − image)² + weight·TV(x), for each sample."""

    image: Tensor
    """(N, C, H, W), or (N, C, D, H, W) with a `spacing`."""
    weight: Tensor
    isotropic: bool = True
    spacing: tuple[float, ...] | None = None
    fidelity: Tensor | None = None
    """Shaped as an image. With it, there is no gap."""


class TVRun(ABC):
    """The state of a batch under linearised layers with no inertia. It starts at the image."""

    def __init__(self, data: TVData) -> None:
        self.data, self.weight = data, np.array(data.weight.detach().cpu().numpy())
        self.everyone = np.arange(len(data.image))

    @abstractmethod
    def advance(self, samples: Array, table: Array, measure: bool) -> None:
        """Run `samples` through their rows of the timetable, and renew `sums` if asked."""

    @abstractmethod
    def sums(self) -> Array:
        """Each sample's gap, ½‖x − image‖² and TV(x), as last measured: (N, 3)."""

    @abstractmethod
    def move_to(self, x: Tensor, multiplier: Tensor) -> None: ...

    @abstractmethod
    def retarget(self, image: Tensor) -> None:
        """Go on from here with another image."""

    @abstractmethod
    def estimate(self, with_multiplier: bool) -> Estimate: ...

    def level(self) -> Array:
        """At the start, the weight over the mean gradient, as `TVDenoising` has it."""
        self.advance(self.everyone, np.empty((len(self.everyone), 0, 3)), True)
        groups = math.prod(self.data.image.shape[1 + self.data.isotropic :])
        variation = self.sums()[:, 2]
        level: Array = self.weight * groups / np.where(variation > 0, variation, np.inf)
        return level

    def solve(
        self, timetable: Timetable, tol: float, max_iterations: int, with_multiplier: bool
    ) -> Outcome:
        batch, rounding = len(self.everyone), GAP_ROUNDING * np.finfo(self.weight.dtype).eps
        gaps, iterations = np.full(batch, np.inf, self.weight.dtype), np.zeros(batch, np.int64)
        due = np.full(batch, min(TV_CHECKS.first, max_iterations))
        active, done = self.everyone, 0
        while len(active) and done < max_iterations:
            until = int(due[active].min())
            self.advance(active, timetable(done, until), True)
            checked, done = active[due[active] == until], until
            gap, fit, variation = self.sums()[checked].T
            objective = fit + self.weight[checked] * variation
            relative = np.maximum(gap, 0) / np.where(objective > 0, objective, 1)
            gaps[checked], iterations[checked] = relative + rounding * (objective > 0), done
            require_finite_measure(gaps, done)
            note(done, checked, gaps[checked])
            due[checked] = TV_CHECKS.next(done, gaps[checked], tol, max_iterations)
            active = active[gaps[active] > tol]
        scores = (torch.from_numpy(x).to(self.data.image.device) for x in (gaps, iterations))
        return Outcome(self.estimate(with_multiplier), *scores)


def plain_sweeps(data: TVData, start: Estimate | None, table: Array) -> Estimate:
    """What a `TVRun` does with `table`, in PyTorch."""
    image, fidelity = data.image, 1.0 if data.fidelity is None else data.fidelity
    differences = FiniteDifferences(image.ndim - 2, spacing=data.spacing)
    norm = GroupL21(dim=(1, 2)) if data.isotropic else L1()
    norm.weight = data.weight  # set afterwards, as a check of it would synchronise a GPU
    x, _, z = start or Estimate(image)
    z = torch.zeros_like(differences(x)) if z is None else z
    for penalty, step, theta in torch.tensor(table).to(image).permute(1, 2, 0):
        z, before = norm.conjugate_prox(z + times(penalty, differences(x)), 1.0), z
        pull, tau = differences.adjoint(z + times(theta, z - before)), per_sample(step, x)
        x = x + tau * (fidelity * (image - x) - pull) / (1 + tau * fidelity)
    return Estimate(x, None, z)
