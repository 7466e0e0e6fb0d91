"""Accelerations that move on from the step's result (Kim 2021). The iterate is Kim's y."""

import torch

from unrolled._utils.checks import require_count
from unrolled._utils.tensors import Point, add_scaled, as_real, extrapolate, subtract
from unrolled.accelerations._base import Acceleration, BoundStep, State
from unrolled.schedules import Coefficients


class Kim(Acceleration):
    """Inertia with the correction that makes it safe for every monotone operator (Kim 2021, §4).

        xᵢ₊₁ = T(yᵢ)
        yᵢ₊₁ = xᵢ₊₁ + inertia·(xᵢ₊₁ − xᵢ) − correction·(xᵢ − yᵢ₋₁)

    Choose it around a step that is a resolvent, for a residual that falls as 1/i.
    """

    def remember(self, point: Point) -> tuple[Point, ...]:
        return point, point

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        old_image, old_query = state.memory
        image, estimate = step.apply(state.current)
        ahead = extrapolate(image, old_image, c.inertia)
        ahead = add_scaled(ahead, c.correction, subtract(old_query, old_image))
        return state.advanced(ahead, (image, state.current), state.current, image, estimate)


class Guler(Acceleration):
    """Güler's momentum (Kim 2021, §2.3). His first method has no correction.

        xᵢ₊₁ = T(yᵢ)
        yᵢ₊₁ = xᵢ₊₁ + inertia·(xᵢ₊₁ − xᵢ) + correction·(xᵢ₊₁ − yᵢ)

    Choose it only around the prox of a convex function. Around other steps it can diverge.
    """

    def remember(self, point: Point) -> tuple[Point, ...]:
        return (point,)

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        image, estimate = step.apply(state.current)
        ahead = extrapolate(image, state.memory[0], c.inertia)
        ahead = add_scaled(ahead, c.correction, subtract(image, state.current))
        return state.advanced(ahead, (image,), state.current, image, estimate)


class FixedStep(Acceleration):
    """A weighted sum of the last residuals (Kim 2021, §2.4).

        yᵢ₊₁ = yᵢ + Σⱼ historyⱼ·(xᵢ₊₁₋ⱼ − yᵢ₋ⱼ),   xᵢ₊₁ = T(yᵢ)

    Choose it to learn the momentum with no form imposed on it.

    Args:
        length: How many residuals it keeps, which is the length of the coefficient `history`.
    """

    def __init__(self, length: int) -> None:
        require_count(length, "length")
        self.length = length

    def remember(self, point: Point) -> tuple[Point, ...]:
        return (tuple(torch.zeros_like(part) for part in point),) * (self.length - 1)

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        image, estimate = step.apply(state.current)
        residuals = (subtract(image, state.current), *state.memory)
        ahead = state.current
        for weight, residual in zip(as_real(c.history, c.k).unbind(-1), residuals, strict=True):
            ahead = add_scaled(ahead, weight, residual)
        return state.advanced(ahead, residuals[:-1], state.current, image, estimate)
