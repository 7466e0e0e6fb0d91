"""ADMM between the data term and TV, whose prox is a few iterations that go on from the last."""

from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from unrolled._utils.caches import once
from unrolled._utils.tensors import Point, Scalar, as_real, per_sample, squared, times
from unrolled.errors import NotApplicableError
from unrolled.functions import LeastSquares
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.inversion import smooth_guess
from unrolled.imaging.problems.total_variation import TVRestoration
from unrolled.imaging.steps import tv_tuning as tuned
from unrolled.imaging.steps.tv_sweeps import TVData, TVProx, unit_spacing
from unrolled.operators import Convolution, Mask, solve_normal
from unrolled.problems import Estimate, Problem
from unrolled.schedules import Coefficients
from unrolled.steps import Step

_BLUR_PENALTY = 0.6  # times the square root of the other penalty
_MASK_SWEEPS, _MASK_GROWTH, _MASK_CAP = 16, 80, 30
_SOLVE_TOLERANCE = 0.05
_START_ITERATIONS = 8
_ROUNDS = 4


class TVSplitting(Step):
    """Four rounds of the ADMM that `restore_tv` runs, on a `TVRestoration` of images.

        u = argmin ½‖Au − b‖² + (ρ/2)‖u − x + w‖²
        x⁺ = prox of (weight/ρ)·TV at u + w
        w⁺ = w + u − x⁺

    Each prox is 16 or 32 linearised iterations, which go on from the last ones. Choose it when few
    layers must come near the minimiser. The penalty ρ is `step_size` times a rule in the weight
    over the image's contrast, so 1 suits any units. It has no proof of convergence.
    """

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        x = _posing(problem).x if estimate is problem.start else estimate.x
        step = _splitting(problem, c)
        return _scaled(step, step.start(problem, Estimate(x), c), c, 1)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        step = _splitting(problem, c)
        image, (x, _, z) = step(problem, _scaled(step, point, c, -1), c)
        return _scaled(step, image, c, 1), Estimate(x, cast(TVRestoration, problem).A(x), z)


def _posing(problem: Problem) -> "SplittingData":
    if not (isinstance(problem, TVRestoration) and problem.isotropic and problem.start.x.ndim == 4):
        raise NotApplicableError("this splitting is for an isotropic TVRestoration of images")
    return once(problem, "posing", lambda: SplittingData.of(problem))


def _splitting(problem: Problem, c: Coefficients) -> "Splitting":
    posed = _posing(problem)
    return posed._replace(gain=c.step_size * posed.gain).step()


def _scaled(step: "Splitting", point: Point, c: Coefficients, sign: int) -> Point:
    """Between layers the multipliers are kept as for a step size of 1."""
    pairs = zip(point, step.exponents, strict=True)
    return tuple(times(c.step_size ** (sign * power), x) if power else x for x, power in pairs)


class SplittingData(NamedTuple):
    """A problem's data, with a start and a penalty that suit each other."""

    f: LeastSquares
    weight: Tensor
    x: Tensor
    level: Tensor
    """The weight over the image's contrast."""
    gain: Scalar
    """A factor on the penalty."""
    kind: type["Splitting"]
    tunings: tuple[tuned.Tuning, tuned.Tuning]
    is_for_misfit: bool = False
    sweeper: type[TVProx] = TVProx

    @staticmethod
    def of(problem: TVRestoration) -> "SplittingData":
        f, operator, x = problem.f, problem.f.operator, problem.f.back_projection
        is_diagonal = isinstance(operator, Blur) and operator.is_circulant and operator.scale == 1
        x = x if is_diagonal or x.ndim > 4 else smooth_guess(operator, x)
        gain = 1.0 if isinstance(operator, Blur) else as_real(operator.norm(x), x).detach() ** 2
        x = times(1 / gain, x) if x.is_complex() else x
        contrast = (
            squared(x - x.mean(tuple(range(2, x.ndim)), keepdim=True)).flatten(1).mean(1).sqrt()
        )
        level = (problem.weight / contrast / gain).detach().nan_to_num(1, 1).clamp(1e-9, 1)
        kind: type[Splitting] = _Alternating
        tunings = tuned.GENERAL
        if isinstance(operator, Mask):
            kind, tunings = _ByPixel, tuned.MASK
        elif isinstance(operator, Blur) and not is_diagonal:
            kind, tunings = _WithBlurApart, tuned.OTHER_BLUR
            x = operator.approach_ridge(f.target, x, 1 / level, _START_ITERATIONS)
        elif is_diagonal or (isinstance(operator, Convolution) and operator.gram_spectrum(x)):
            tunings = tuned.DIAGONAL_BLUR
        return SplittingData(f, problem.weight, x, level, gain, kind, tunings)

    def for_misfit(self, misfit: Tensor) -> "SplittingData":
        """The problem whose measurement is −`misfit`, and whose image is then next to zero."""
        f, zero = LeastSquares(-misfit, self.f.operator), torch.zeros_like(self.x)
        return self._replace(f=f, x=zero, is_for_misfit=True)

    def step(self) -> "Splitting":
        return self.kind(self)


class Splitting(Step):
    """A step for one problem, as it holds what does not change between iterations.

    It takes several rounds, within which the kernel keeps its state.
    Its point is x, TV's multiplier, and the scaled multipliers of its own splitting.
    """

    exponents: tuple[float, ...] = (0, 0)
    """The power of the penalty by which each part of the point is divided."""

    def __init__(self, posed: SplittingData, factor: float = 1.0) -> None:
        self.f, self.weight, self.sweeper = posed.f, posed.weight, posed.sweeper
        self.tuning = posed.tunings[posed.is_for_misfit]
        self.penalty = factor * posed.gain * self.tuning.penalty_at(posed.level, posed.f.operator)

    def misfit(self, estimate: Estimate) -> Tensor:
        """The one that is most nearly in balance with the multiplier, which y stands for."""
        assert estimate.y is not None
        return self.f.misfit(estimate.y)

    def _first(self, estimate: Estimate) -> tuple[Tensor, Tensor, Tensor | None]:
        """x and z. Only the polishing gives a z, and starts at zero, so the misfit is known."""
        x, _, z = estimate
        if z is None:
            return x, torch.stack([torch.zeros_like(x)] * (x.ndim - 2), 1), None
        return x, z, -self.f.target

    def _prox(self, x: Tensor, z: Tensor, fidelity: Tensor | None = None) -> "_Sweeps":
        data = TVData(x, self.weight / self.penalty, True, unit_spacing(x), fidelity)
        return _Sweeps(data, x, z, self)


class _Sweeps:
    """Sweeps for complex images too, whose two parts are channels."""

    def __init__(self, data: TVData, x: Tensor, z: Tensor, step: Splitting) -> None:
        self.is_complex, self.squared_norm = x.is_complex(), 4 * (x.ndim - 2)
        start = Estimate(_planes(x), None, _planes(z))
        self.tuning, self.batch = step.tuning, len(x)
        self.inner = step.sweeper(data._replace(image=_planes(data.image)), start)

    def __call__(self, image: Tensor | None, penalty: Tensor) -> Tensor:
        step = self.tuning.relative_step / (self.squared_norm * penalty)
        theta = torch.full_like(penalty, self.tuning.extrapolation)
        table = torch.stack([penalty, step, theta], -1).expand(self.batch, -1, -1)
        return self._joined(self.inner(None if image is None else _planes(image), table))

    def multiplier(self) -> Tensor:
        return self._joined(self.inner.multiplier())

    def _joined(self, planes: Tensor) -> Tensor:
        return torch.complex(*planes.chunk(2, -3)) if self.is_complex else planes


class _ByPixel(Splitting):
    """A mask needs no splitting, as the fused iterations take it. Their penalty grows to a cap."""

    def __init__(self, posed: SplittingData) -> None:
        super().__init__(posed)
        mask = posed.f.operator(torch.ones_like(posed.x)).real
        fidelity = torch.cat([mask.square()] * (1 + posed.x.is_complex()), 1)
        image = posed.f.target / torch.where(mask == 0, 1, mask)
        self.data = TVData(image, posed.weight, fidelity=fidelity)
        self.on_host = self.penalty.double().cpu()[:, None]

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        return self._first(estimate)[:2]

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        count, sweeps = _ROUNDS * _MASK_SWEEPS, _Sweeps(self.data, point[0], point[1], self)
        done = count * (c.k.item() - 1) + torch.arange(count, dtype=torch.float64)
        x = sweeps(None, self.on_host * (0.7 + done / _MASK_GROWTH).clamp(max=_MASK_CAP))
        z = sweeps.multiplier()
        return (x, z), Estimate(x, x, z)


class _Alternating(Splitting):
    """The data term's prox is exact where a transform allows, and else by conjugate gradients."""

    exponents = 0, 1, 1, 0

    def __init__(self, posed: SplittingData) -> None:
        super().__init__(posed)
        self.origin, self.is_from_zero = posed.x, posed.is_for_misfit
        self.spectrum = posed.f.operator.gram_spectrum(self.origin)

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        x, z, misfit = self._first(estimate)
        pull = torch.zeros_like(x) if misfit is None else self.f.back_projection
        return x, times(1 / self.penalty, z), times(1 / self.penalty, pull), x

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        x, z, w, fitted = point
        prox, (penalties, relaxation) = self._prox(x, z), self.tuning.at(c.k)
        for _ in range(_ROUNDS):
            fitted = self._fitted(x - w, fitted)
            target = torch.lerp(x, fitted, relaxation).add_(w)
            x = prox(target, penalties)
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
        penalty = per_sample(self.penalty, self.origin)
        slope = -self.f.back_projection if self.is_from_zero else self.f.gradient(self.origin)
        gains = penalty / (self.spectrum.values + penalty)
        return gains, self.origin - self.spectrum.basis.filter(slope, gains / penalty)


class _WithBlurApart(Splitting):
    """The blurred grid is a variable too, so that the FFT serves at any border and scale.

    That splitting is from Almeida and Figueiredo (2013).
    """

    exponents = 0, 1, 1, 0, 0.5

    def __init__(self, posed: SplittingData) -> None:
        x, blur = posed.x, cast(Blur, posed.f.operator)
        super().__init__(posed, blur.scale)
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
        penalties, relaxation = self.tuning.at(c.k)
        for _ in range(_ROUNDS):
            spectrum = rfft2(u - a) * self.gains[0] + rfft2(grid - w) * self.gains[1]
            u = torch.lerp(u, irfft2(spectrum * self.response, blur.grid), relaxation) + a
            a = torch.zeros_like(u)
            blur.sampled(a).copy_(
                blur.masked(blur.sampled(u) - self.f.target) / (1 + self.stiffness)
            )
            target = torch.lerp(grid, irfft2(spectrum, blur.grid), relaxation) + w
            x = prox(blur.folded(target) / self.copies, penalties)
            grid = blur.extended(x)
            w, u = target - grid, u - a
        z = prox.multiplier()
        return (x, z, w, u, a), Estimate(x, a, times(self.penalty, z))


def _planes(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], -3) if x.is_complex() else x
