"""Accelerations that extrapolate before the step."""

import torch

from unrolled._utils.tensors import Point, add_scaled, as_real, extrapolate, lerp, subtract, times
from unrolled.accelerations._base import Acceleration, BoundStep, State
from unrolled.schedules import Coefficients
from unrolled.steps import Perturbation


class Inertia(Acceleration):
    """Inertia and relaxation around a step T (Attouch 2018, slide 4a).

        y = xₖ + inertia·(xₖ − xₖ₋₁)
        xₖ₊₁ = y + relaxation·(T(y) − y)

    It is the usual choice. With no inertia and a relaxation of 1 it just repeats the step.

    Args:
        perturbation: A map from k to an error eₖ. That moves the first block of y by s·eₖ, where s
            is the relaxation times the step size (Attouch 2020, §3.3).
    """

    def __init__(self, perturbation: Perturbation | None = None) -> None:
        self.perturbation = perturbation

    def remember(self, point: Point) -> tuple[Point, ...]:
        return (point,)

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        query = extrapolate(state.current, state.memory[0], c.inertia)
        if self.perturbation is not None:
            error = self.perturbation(c.k).expand_as(query[0])
            query = (query[0] + times(c.relaxation * c.step_size, error), *query[1:])
        image, estimate = step.apply(query)
        relaxed = lerp(query, image, c.relaxation)
        return state.advanced(relaxed, (state.current,), query, image, estimate)


class OnlineInertia(Inertia):
    """`Inertia`, held down whenever the iterates move fast (Attouch 2020, Remark 3.1).

        inertiaₖ = min(inertia, 1/(k‖xₖ − xₖ₋₁‖)²)

    Choose it to keep convergence with any inertia below 1. The remark's bound has k for k²; this
    smaller one also makes its sum (3.12) finite.

    Args:
        perturbation: As in `Inertia`.
    """

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        speed = (c.k * step.norm(subtract(state.current, state.memory[0]))).square()
        inertia = as_real(c.inertia, speed)
        return super().__call__(
            step, state, c._replace(inertia=inertia / torch.clamp(inertia * speed, min=1))
        )


class HessianDamping(Acceleration):
    """Inertia with Hessian-driven damping (Attouch 2018, Annex 4), at two steps an iteration.

    The Hessian term is a difference of gradients. With r = x − T(x) and b = `correction`:

        y = xₖ + inertia·(xₖ − xₖ₋₁) − b(rₖ − rₖ₋₁) − (b/k)·rₖ₋₁
        xₖ₊₁ = T(y)

    For a gradient step of size s, b is β/√s. Choose it when plain inertia oscillates.
    """

    def remember(self, point: Point) -> tuple[Point, ...]:
        return point, tuple(torch.zeros_like(part) for part in point)

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        previous, old_residual = state.memory
        residual = subtract(state.current, step.apply(state.current)[0])
        query = extrapolate(state.current, previous, c.inertia)
        change = add_scaled(residual, 1 / c.k - 1, old_residual)
        query = add_scaled(query, -c.correction, change)
        image, estimate = step.apply(query)
        return state.advanced(image, (state.current, residual), query, image, estimate)
