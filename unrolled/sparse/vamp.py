"""Peaceman–Rachford splitting whose two penalties are the precisions of its own errors."""

import math

import torch
from torch import Tensor

from unrolled._utils.tensors import Point, epsilon, full_precision, per_sample, ratio, total
from unrolled.accelerations import Inertia
from unrolled.core import Layer
from unrolled.errors import NotApplicableError
from unrolled.functions import LeastSquares
from unrolled.operators import Dense
from unrolled.problems import Estimate, Problem
from unrolled.schedules import Coefficients, RuleLike, Schedule
from unrolled.sparse.prior import SpikeAndSlab
from unrolled.steps import Step, constrained

_FIRST_NOISE = 0.01  # of b's mean square
_FIRST_ENTRIES_PER_ROW = 0.3
_NOISE_ROUNDS = 2
_MOST_SLOPE = 0.95


class MessagePassing(Step):
    """One iteration of `vamp`.

    The point is the prior's message r, with the logarithms of its variance, of the noise's
    variance, and of the slab's odds and mean square. So no inertia can take them out of range.
    """

    finds_its_prior = True

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        A, b = _system(problem)
        (rows, columns), energy = A.matrix.shape, _energy(b)
        variance = energy * rows / A.svd().values.square().sum().clamp(min=1e-30)
        density = min(0.5, _FIRST_ENTRIES_PER_ROW * rows / columns)
        log_odds = torch.full_like(energy, math.log(density / (1 - density)))
        return (
            estimate.x,
            variance.log(),
            (_FIRST_NOISE * energy).log(),
            log_odds,
            (variance / density).log(),
        )

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        (A, b), (message, log_variance, log_noise, log_odds, log_power) = _system(problem), point
        with full_precision(b):
            seen, error, noise = _through_data(A, b, message, log_variance.exp(), log_noise.exp())
        prior = constrained(problem, "vamp").g
        prior = prior if isinstance(prior, SpikeAndSlab) else SpikeAndSlab.gaussian(b)
        error, least = error * per_sample(c.step_size, b), 0.5 / seen.shape[1]
        x, variances, activity = prior.posterior(seen, error, log_odds, log_power.exp())
        density = activity.mean(1, keepdim=True).clamp(least, 1 - least)
        power = (x.square() + variances).mean(1, keepdim=True) / density + error * least
        spread = variances.mean(1, keepdim=True)
        slope = (spread / error).clamp(least, _MOST_SLOPE)
        message, variance = (x - slope * seen) / (1 - slope), error * slope / (1 - slope)
        image = message, variance.log(), noise.log(), torch.logit(density), power.log()
        return image, Estimate(x, x)


def _through_data(A: Dense, b: Tensor, message: Tensor, variance: Tensor, noise: Tensor) -> Point:
    """The data's own message: x plus white error, that error's variance, and the noise's."""
    left, values, right = A.svd()
    (rows, columns), within, gains = A.matrix.shape, b @ left, values.square()
    misfit = within - (message @ right.rows.T) * values
    outside = (b - within @ left.T).square().sum(1, keepdim=True) if rows > columns else 0.0
    floor = _energy(b) * (8 * epsilon(b)) ** 2
    for _ in range(_NOISE_ROUNDS):  # MacKay's fixed point for the likeliest noise
        share = noise / (gains * variance + noise)
        unexplained = (share * misfit).square().sum(1, keepdim=True) + outside
        noise = unexplained / (share.sum(1, keepdim=True) + max(0, rows - columns)) + floor
    weights = 1 / (gains * variance + noise)
    found = ratio(total(gains * (weights * misfit).square()), total(gains * weights))
    variance = variance * found.clamp(0.1, 100)[:, None]  # likewise, lest it be too sure of itself
    weights = 1 / (gains * variance + noise)
    precision = (gains * weights).sum(1, keepdim=True).clamp(min=1e-30) / columns
    error = ((noise * weights).sum(1, keepdim=True) + max(0, columns - rows)) / columns / precision
    return message + (misfit * values * weights / precision) @ right.rows, error, noise


def _system(problem: Problem) -> tuple[Dense, Tensor]:
    problem = constrained(problem, "vamp")
    f = problem.f
    if problem.is_plain_sum and isinstance(f, LeastSquares) and isinstance(f.operator, Dense):
        is_shared = f.operator.matrix.ndim == 2
        if is_shared and not f.target.is_complex():
            return f.operator, f.target
    raise NotApplicableError("vamp needs least squares with one real matrix for all samples")


def _energy(b: Tensor) -> Tensor:
    energy = b.square().mean(1, keepdim=True)
    return energy.where(energy > 0, 1)


def vamp(relaxation: RuleLike = 1.0, inertia: RuleLike = 0.0, step_size: RuleLike = 1.0) -> Layer:
    """Vector approximate message passing (Rangan, Schniter and Fletcher 2019), for sparse recovery.

    It is Peaceman–Rachford ADMM whose two penalties, γ₁ and γ₂, adapt to each sample. With aᵢ the
    mean slope of each half-step, and j the other half:

        x₂ = argmin ‖Ax − b‖²/σ² + γ₂‖x − r₂‖²
        x₁ = the mean of x, given r₁ = x + noise of variance 1/γ₁
        rⱼ = (xᵢ − aᵢ·rᵢ)/(1 − aᵢ),   γⱼ = γᵢ·(1 − aᵢ)/aᵢ

    The prior is Bernoulli–Gaussian. Its density and variance, and the noise σ², are estimated as it
    goes (Fletcher and Schniter 2017). It takes A and b from a `Lasso`, but ignores the weight and
    does not minimise that objective, so unroll it rather than pass it to `solve`. Choose it for
    matrices whose right singular vectors are as good as random.

    Args:
        relaxation: The damping: the share of each new message that is taken.
        inertia: The weight of the message's last move.
        step_size: A factor on the variance 1/γ₁. Above 1 it shrinks more.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> A, x = torch.randn(60, 100), torch.eye(100)[:4].sum(0, keepdim=True)
        >>> found = unrolled.unroll(vamp(), depth=16)(unrolled.problems.Lasso(A, x @ A.T, 1.0))
        >>> bool((found - x).norm() < 1e-3)
        True
    """
    schedule = Schedule(step_size=step_size, inertia=inertia, relaxation=relaxation)
    return Layer(MessagePassing(), Inertia(), schedule)
