"""The method behind `restore_tv`: ADMM between the data term and TV.

TV's prox is a few fused iterations, which go on from where the last ones stopped. That has no proof
of convergence, but every answer has its gap.
"""

import copy
from functools import cached_property
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.fft import irfft2, rfft2

from unrolled._utils.tensors import Point, as_real, needs_gradient, per_sample, squared, times
from unrolled.accelerations import Inertia
from unrolled.core import Layer, advance
from unrolled.functions import LeastSquares
from unrolled.kernels import TVData, TVSweeps
from unrolled.operators import Blur, Mask, Operator, smooth_guess, solve_normal
from unrolled.problems import Estimate, Problem, TVRestoration
from unrolled.schedules import Coefficients, Schedule
from unrolled.solver import Checks, Outcome, run_to_tolerance
from unrolled.steps import Step

_RELAXATION = 1.5  # from 1.7, flat regions oscillate, as the inner iterations overshoot
_BLUR_PENALTY = 0.6  # times the square root of the other penalty
_SWEEPS, _POLISHING_SWEEPS = (32, 3.0), (16, 1.2)  # for one prox: how many, and their penalty
_MASK_SWEEPS, _MASK_GROWTH, _MASK_CAP = 16, 80, 30
_POLISHING_PENALTY = 8.0  # times that of the main iteration
_SOLVE_TOLERANCE = 0.05
_START_ITERATIONS = 8
_ROUNDS = 4


def solve_restoration(
    measurement: Tensor,
    operator: Operator,
    weight: Tensor,
    tol: float,
    max_iterations: int,
    fused: bool,
) -> Outcome:
    problem = _Restoration(measurement, operator, weight, fused)
    layer, checks = problem.method(), Checks(problem.step.first_check, 1)
    return run_to_tolerance(problem, layer, None, None, tol, max_iterations, checks=checks)


class _Restoration(TVRestoration):
    """The same problem, with a start, a step and a gap that suit each other."""

    def __init__(
        self, measurement: Tensor, operator: Operator, weight: Tensor, fused: bool
    ) -> None:
        super().__init__(measurement, operator, weight)
        is_diagonal = isinstance(operator, Blur) and operator.periodic and operator.scale == 1
        x = self.f.back_projection
        x = x if is_diagonal else smooth_guess(operator, x)
        gain = 1.0 if isinstance(operator, Blur) else as_real(operator.norm(x), x).detach() ** 2
        x = times(1 / gain, x) if x.is_complex() else x
        contrast = squared(x - x.mean((2, 3), keepdim=True)).flatten(1).mean(1).sqrt()
        level = (self.weight / contrast / gain).detach().nan_to_num(1, 1).clamp(1e-9, 1)
        self.unit_penalty, self.fused = level * gain, fused and not needs_gradient(x, weight)
        kind: type[_Sweeping] = _ByPixel if isinstance(operator, Mask) else _Alternating
        if isinstance(operator, Blur) and not is_diagonal:
            kind = _WithBlurApart
            x = operator.approach_ridge(measurement, x, 1 / level, _START_ITERATIONS)
        self.start, self.sweeps = Estimate(x), _SWEEPS
        self.step = kind(self)

    def method(self) -> Layer:
        return Layer(self.step, Inertia(), Schedule())

    def gap(self, estimate: Estimate) -> Tensor:
        """Scaling a multiplier into its bounds loses far more than moving it the shortest way.

        The nearest dual point is the dual solution for the measurement −misfit, whose own image is
        next to zero. So a few iterations on that problem find it.
        """
        nearest = copy.copy(self)
        nearest.f = LeastSquares(-self.step.misfit(estimate), self.f.operator)
        nearest.unit_penalty = _POLISHING_PENALTY * self.unit_penalty
        nearest.start, nearest.sweeps = Estimate(torch.zeros_like(estimate.x)), _POLISHING_SWEEPS
        nearest.step = step = type(self.step)(nearest)
        layer = nearest.method()
        start = layer.start(nearest, Estimate(nearest.start.x, None, estimate.multiplier))
        found = advance([layer] * step.polishing_steps, nearest, start).estimate
        assert found.multiplier is not None
        return self.gap_between(estimate.x, step.misfit(found), found.multiplier)


class _Sweeping(Step):
    """A step for one problem, as it holds what does not change between iterations.

    It takes several rounds, within which the kernel keeps its state.
    Its point is x, TV's multiplier, and the scaled multipliers of its own splitting. Its penalty is
    in units of the weight over the image's contrast.
    """

    first_check, polishing_steps = 6, 2

    def __init__(self, problem: _Restoration, penalty: float = 1.0) -> None:
        self.f, self.weight, self.fused = problem.f, problem.weight, problem.fused
        self.penalty = penalty * problem.unit_penalty
        count, own = problem.sweeps
        self.sweep_penalties = np.full((len(self.weight), count), own)

    def misfit(self, estimate: Estimate) -> Tensor:
        """The one that is most nearly in balance with the multiplier, which y stands for."""
        assert estimate.y is not None
        return self.f.misfit(estimate.y)

    def _first(self, estimate: Estimate) -> tuple[Tensor, Tensor, Tensor | None]:
        """x and z. Only the polishing gives a z, and starts at zero, so the misfit is known."""
        x, _, z = estimate
        if z is None:
            return x, torch.stack([torch.zeros_like(x)] * 2, 1), None
        return x, z, -self.f.target

    def _prox(self, x: Tensor, z: Tensor, fidelity: Tensor | None = None) -> "_Sweeps":
        return _Sweeps(TVData(x, self.weight / self.penalty, fidelity=fidelity), x, z, self.fused)


class _Sweeps:
    """`TVSweeps` for complex images too, whose two parts are channels."""

    def __init__(self, data: TVData, x: Tensor, z: Tensor, fused: bool) -> None:
        self.is_complex = x.is_complex()
        start = Estimate(_planes(x), None, _planes(z))
        self.inner = TVSweeps(data._replace(image=_planes(data.image)), start, fused)

    def __call__(self, image: Tensor | None, penalty: NDArray[np.float64]) -> Tensor:
        table = np.stack([penalty, 1 / (8 * penalty), np.ones_like(penalty)], 2)
        return self._joined(self.inner(None if image is None else _planes(image), table))

    def multiplier(self) -> Tensor:
        return self._joined(self.inner.multiplier())

    def _joined(self, planes: Tensor) -> Tensor:
        return torch.complex(*planes.chunk(2, -3)) if self.is_complex else planes


class _ByPixel(_Sweeping):
    """A mask needs no splitting, as the fused iterations take it. Their penalty grows to a cap."""

    def __init__(self, problem: _Restoration) -> None:
        super().__init__(problem)
        mask = problem.f.operator(torch.ones_like(problem.start.x)).real
        fidelity = torch.cat([mask.square()] * (1 + problem.start.x.is_complex()), 1)
        image = problem.f.target / torch.where(mask == 0, 1, mask)
        self.data = TVData(image, problem.weight, fidelity=fidelity)
        self.on_host = self.penalty.double().cpu().numpy()[:, None]

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        return self._first(estimate)[:2]

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        count, sweeps = _ROUNDS * _MASK_SWEEPS, _Sweeps(self.data, point[0], point[1], self.fused)
        done = count * (c.k.item() - 1) + np.arange(count)
        x = sweeps(None, self.on_host * np.minimum(0.7 + done / _MASK_GROWTH, _MASK_CAP))
        z = sweeps.multiplier()
        return (x, z), Estimate(x, x, z)


class _Alternating(_Sweeping):
    """The data term's prox is exact where a transform allows, and else by conjugate gradients."""

    def __init__(self, problem: _Restoration) -> None:
        super().__init__(problem, 2.5)
        self.origin = problem.start.x
        self.spectrum = problem.f.operator.gram_spectrum(self.origin)

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        x, z, misfit = self._first(estimate)
        pull = torch.zeros_like(x) if misfit is None else self.f.back_projection
        return x, times(1 / self.penalty, z), times(1 / self.penalty, pull), x

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        x, z, w, fitted = point
        prox = self._prox(x, z)
        for _ in range(_ROUNDS):
            fitted = self._fitted(x - w, fitted)
            target = torch.lerp(x, fitted, _RELAXATION) + w
            x = prox(target, self.sweep_penalties)
            w = target - x
        z = prox.multiplier()
        return (x, z, w, fitted), Estimate(x, fitted, times(self.penalty, z))

    def _fitted(self, centre: Tensor, guess: Tensor) -> Tensor:
        f = self.f
        if self.spectrum is None or self.spectrum.basis is None:
            slope = f.gradient(guess) + times(self.penalty, guess - centre)
            terms = [(1.0, f.operator)]
            return guess - solve_normal(terms, self.penalty, slope, tolerance=_SOLVE_TOLERANCE)
        gains, offset = self._affine
        return self.spectrum.basis.filter(centre - self.origin, gains) + offset

    @cached_property
    def _affine(self) -> tuple[Tensor, Tensor]:
        """The prox as gains and an offset. It is taken about the start, to round less."""
        assert self.spectrum is not None and self.spectrum.basis is not None
        penalty, slope = per_sample(self.penalty, self.origin), self.f.gradient(self.origin)
        gains = penalty / (self.spectrum.values + penalty)
        return gains, self.origin - self.spectrum.basis.filter(slope, gains / penalty)


class _WithBlurApart(_Sweeping):
    """The blurred grid is a variable too, so that the FFT serves at any border and scale.

    That splitting is from Almeida and Figueiredo (2013).
    """

    first_check, polishing_steps = 16, 6

    def __init__(self, problem: _Restoration) -> None:
        x, blur = problem.start.x, cast(Blur, problem.f.operator)
        super().__init__(problem, blur.scale)
        stiffness = per_sample(_BLUR_PENALTY * blur.scale**2 * self.penalty.sqrt(), x)
        self.blur = blur
        penalty, self.response = per_sample(self.penalty, x), blur.response(x)
        whole = stiffness * squared(self.response) + penalty
        self.gains = stiffness * self.response.conj() / whole, penalty / whole
        self.stiffness, self.copies = stiffness, blur.folded(blur.extended(torch.ones_like(x)))

    def misfit(self, estimate: Estimate) -> Tensor:
        assert estimate.y is not None
        return self.blur.sampled(estimate.y) * self.stiffness

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        x, z, misfit = self._first(estimate)
        blur, grid = self.blur, self.blur.extended(x)
        a = torch.zeros_like(grid)
        if misfit is not None:
            blur.sampled(a).copy_(misfit / self.stiffness)
        w = -irfft2(rfft2(a) * self.gains[0] / self.gains[1], blur.grid)
        return x, times(1 / self.penalty, z), w, irfft2(rfft2(grid) * self.response, blur.grid), a

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        (x, z, w, u, a), blur = point, self.blur
        grid, prox = blur.extended(x), self._prox(x, z, self.copies)
        for _ in range(_ROUNDS):
            spectrum = rfft2(u - a) * self.gains[0] + rfft2(grid - w) * self.gains[1]
            u = torch.lerp(u, irfft2(spectrum * self.response, blur.grid), _RELAXATION) + a
            a = torch.zeros_like(u)
            blur.sampled(a).copy_((blur.sampled(u) - self.f.target) / (1 + self.stiffness))
            target = torch.lerp(grid, irfft2(spectrum, blur.grid), _RELAXATION) + w
            x = prox(blur.folded(target) / self.copies, self.sweep_penalties)
            grid = blur.extended(x)
            w, u = target - grid, u - a
        z = prox.multiplier()
        return (x, z, w, u, a), Estimate(x, a, times(self.penalty, z))


def _planes(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], -3) if x.is_complex() else x
