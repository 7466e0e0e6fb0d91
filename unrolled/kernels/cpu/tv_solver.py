"""TV denoising to a tolerance: the iterates and checks of `solve`, fused."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.kernels.cpu import tv_solver_loops as loops
from unrolled.kernels.cpu.runtime import Array, empty
from unrolled.kernels.cpu.simd import BYTES
from unrolled.kernels.cpu.threads import in_parallel, shares
from unrolled.problems import GAP_ROUNDING, Estimate
from unrolled.solver import FIRST_CHECK, Outcome, next_check, require_finite_measure

Timetable = Callable[[int, int], Array]
"""(ρ, τ, θ) for each sample and each iteration from one count up to another: (N, count, 3)."""

_MOST_PER_PASS = 12
_GHOSTS = _MOST_PER_PASS + 1  # an edge spoils a row each iteration, and one more for the gap
_FEWEST_VALUES_FOR_A_THREAD = 8192


class _Part(NamedTuple):
    band: loops.Band
    states: Array
    sums: Array


class Run:
    """The state of a batch. Few large images are cut into bands; many are shared out whole."""

    def __init__(self, image: Tensor, weight: Tensor, isotropic: bool) -> None:
        images = np.ascontiguousarray(image.detach().resolve_neg().numpy())
        self.shape, self.dtype = images.shape, images.dtype
        batch, channels, height, width = self.shape
        self.weight = np.array(weight.detach().numpy())
        self.lanes = BYTES // images.itemsize
        self.inner = (np.arange(-(-width // self.lanes) * self.lanes) < width - 1).astype(
            self.dtype
        )
        self.channels, self.isotropic = (0,) * channels, isotropic
        self.stride = len(self.inner) * channels * loops.FIELDS

        most = min(height // (2 * _GHOSTS), images[0].size // _FEWEST_VALUES_FOR_A_THREAD)
        self.parts = []
        for first, last in shares(height, most if batch < 4 * torch.get_num_threads() else 1):
            top, bottom = max(0, first - _GHOSTS), min(height, last + _GHOSTS)
            states = empty(batch * (bottom - top) * self.stride, self.dtype).reshape(batch, -1)
            band = bottom - top, first - top, last - top, top
            self.parts.append(_Part(band, states, np.zeros((batch, 3))))
        self.everyone = np.arange(batch)

        def begin(part: _Part, samples: Array) -> None:
            loops.begin(part.states, samples, part.band, images, self.channels)
            self._advance_part(part, samples, np.empty((batch, 0, 3), self.dtype), True)

        self._each(self.everyone, begin)
        variation, groups = self._sums()[:, 2], height * width * (1 if isotropic else channels)
        self.level = self.weight * groups / np.where(variation > 0, variation, np.inf)
        """The weight over the mean gradient, as `TVDenoising` has it."""

    def solve(
        self, timetable: Timetable, tol: float, max_iterations: int, with_multiplier: bool
    ) -> Outcome:
        gaps = np.full(self.shape[0], np.inf, self.dtype)
        iterations = np.zeros(self.shape[0], np.int64)
        due = np.full(self.shape[0], min(FIRST_CHECK, max_iterations))
        active, done = self.everyone, 0
        while len(active) and done < max_iterations:
            until = int(due[active].min())
            while done < until:
                count = min(until - done, _MOST_PER_PASS)
                self._exchange_ghosts()
                self._advance(active, timetable(done, done + count), done + count == until)
                done += count
            checked = active[due[active] == done]
            gap, fit, variation = self._sums()[checked].T
            objective = fit + self.weight[checked] * variation
            relative = np.maximum(gap, 0) / np.where(objective > 0, objective, 1)
            gaps[checked] = relative + GAP_ROUNDING * np.finfo(self.dtype).eps * (objective > 0)
            iterations[checked] = done
            require_finite_measure(gaps, done)
            due[checked] = next_check(done, gaps[checked], tol, max_iterations)
            active = active[gaps[active] > tol]
        z = torch.stack([self._field(1 + axis) for axis in (1, 0)], 1) if with_multiplier else None
        estimate = Estimate(self._field(0), multiplier=z)
        return Outcome(estimate, torch.from_numpy(gaps), torch.from_numpy(iterations))

    def _advance(self, active: Array, coefficients: Array, measure: bool) -> None:
        table = np.ascontiguousarray(coefficients, self.dtype)
        self._each(active, lambda part, samples: self._advance_part(part, samples, table, measure))

    def _advance_part(self, part: _Part, samples: Array, table: Array, measure: bool) -> None:
        line = (len(self.inner) + self.lanes) * len(self.channels)
        carry = empty((table.shape[1] + 1) * line, self.dtype)
        constants = self.inner, self.channels, self.isotropic, self.weight, table
        loops.advance(part.states, samples, part.band, carry, *constants, part.sums, measure)

    def _sums(self) -> Array:
        return sum((part.sums for part in self.parts[1:]), self.parts[0].sums)

    def _exchange_ghosts(self) -> None:
        span = _GHOSTS * self.stride
        for upper, lower in pairwise(self.parts):
            upper.states[:, -span:] = lower.states[:, span : 2 * span]
            lower.states[:, :span] = upper.states[:, -2 * span : -span]

    def _field(self, field: int) -> Tensor:
        images = np.empty(self.shape, self.dtype)
        self._each(
            self.everyone,
            lambda part, samples: loops.extract(part.states, samples, part.band, field, images),
        )
        return torch.from_numpy(images)

    def _each(self, samples: Array, work: Callable[[_Part, Array], None]) -> None:
        if len(self.parts) > 1:
            jobs = [(part, samples) for part in self.parts]
        else:
            jobs = [(self.parts[0], samples[a:b]) for a, b in shares(len(samples))]
        in_parallel(lambda job: work(*job), jobs)
