"""What the fused TV iterations share on every device: their problem, and the checks of `solve`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unrolled.core import Checks, Outcome, note, require_finite_measure
from unrolled.imaging.steps.tv_sweeps import TVData
from unrolled.problems import GAP_ROUNDING, Estimate

Array = NDArray[Any]
Timetable = Callable[[int, int], Array]
"""(ρ, τ, θ) for each sample and each iteration from one count up to another: (N, count, 3)."""

TV_CHECKS = Checks(16, 8)  # a check costs as much as several fused iterations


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
        self,
        timetable: Timetable,
        tol: float,
        max_iterations: int,
        with_multiplier: bool,
        checks: Checks = TV_CHECKS,
    ) -> Outcome:
        batch, rounding = len(self.everyone), GAP_ROUNDING * np.finfo(self.weight.dtype).eps
        gaps, iterations = np.full(batch, np.inf, self.weight.dtype), np.zeros(batch, np.int64)
        due = np.full(batch, min(checks.first, max_iterations))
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
            due[checked] = checks.next(done, gaps[checked], tol, max_iterations)
            active = active[gaps[active] > tol]
        scores = (torch.from_numpy(x).to(self.data.image.device) for x in (gaps, iterations))
        return Outcome(self.estimate(with_multiplier), *scores)
