"""Peaceman–Rachford splitting whose two penalties are the precisions of its own errors."""

import math

import torch
from torch import Tensor

from unrolled._utils.tensors import Point, epsilon, full_precision, per_sample, ratio, total
from unrolled.errors import NotApplicableError
from unrolled.functions import LeastSquares
from unrolled.operators import Dense
from unrolled.problems import Estimate, Problem
from unrolled.regularisers import SpikeAndSlab
from unrolled.schedules import Coefficients
from unrolled.steps._base import Step, constrained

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
