"""The coefficients of one iteration, and the range that each keeps while it is learned."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar


class Coefficients(NamedTuple):
    """The coefficients of one iteration, as a step and an acceleration receive them.

    Each is a number, a 0-d tensor or one value for each sample. The defaults have no effect.

    Args:
        k: The iteration's number since the last restart, from 1.
        inertia: The weight of the last move.
        relaxation: The share of the step that is taken.
        correction: The second momentum term of Kim, of Güler, or of Hessian damping.
        history: The weights of the last residuals, newest first: a row of Kim's h.
        average_weight: This iteration's weight in the mean that `Averaged` reports.
        step_size: A resolvent's index, which is the penalty of an augmented Lagrangian.
        relative_step: A gradient step, as a share of the largest that the theory allows.
        proximal_weight: The weight of the term that holds a block near its last value.
        extrapolation: θ, by which a primal-dual step looks ahead.
        memory: The share of the multiplier that is carried into the next iteration.
        tikhonov: The weight of a term ½‖x‖² that vanishes as k grows.
        weight: A factor on the regulariser g.
        own: Those that the schedule declares with `Own`. Each is an attribute too.
    """

    k: Tensor
    inertia: Scalar = 0.0
    relaxation: Scalar = 1.0
    correction: Scalar = 0.0
    history: Scalar = 0.0
    average_weight: Scalar = 1.0
    step_size: Scalar = 1.0
    relative_step: Scalar = 1.0
    proximal_weight: Scalar = 0.0
    extrapolation: Scalar = 1.0
    memory: Scalar = 1.0
    tikhonov: Scalar = 0.0
    weight: Scalar = 1.0
    own: dict[str, Tensor] | None = None


class WithOwn(Coefficients):
    """PyTorch's compiler cannot make a named tuple with this method, so it gets the plain one."""

    def __getattr__(self, name: str) -> Tensor:
        if name not in (self.own or {}):
            raise AttributeError(
                f"there is no coefficient {name!r}; declare it as Schedule({name}=Own(value))"
            )
        return (self.own or {})[name]


Range = Callable[[Tensor, Tensor], Tensor]
"""Moves a value by an unbounded offset and keeps it in range; a zero offset changes nothing."""

_LARGEST_LOG_FACTOR = 12.0


def unbounded(value: Tensor, offset: Tensor) -> Tensor:
    return value + offset


def positive(value: Tensor, offset: Tensor) -> Tensor:
    return value * offset.clamp(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR).exp()


def non_negative(value: Tensor, offset: Tensor) -> Tensor:
    # Reflecting at the bound, where a clamp would leave no gradient to return by.
    moved = value + offset
    return torch.where(moved < 0, -moved, moved)


def up_to_one(value: Tensor, offset: Tensor) -> Tensor:
    moved = (value + offset) % 2
    return torch.where(moved > 1, 2 - moved, moved)


def between_zero_and_two(value: Tensor, offset: Tensor) -> Tensor:
    scaled = positive(value, offset)
    return 2 * scaled / (2 + (scaled - value))


RANGES: dict[str, Range] = {
    "inertia": up_to_one,
    "relaxation": between_zero_and_two,
    "correction": non_negative,
    "history": unbounded,
    "average_weight": positive,
    "step_size": positive,
    "index": positive,
    "relative_step": positive,
    "proximal_weight": non_negative,
    "extrapolation": non_negative,
    "memory": up_to_one,
    "tikhonov": positive,
    "weight": positive,
}


OWN_RANGES: dict[str, Range] = {
    "positive": positive,
    "non_negative": non_negative,
    "zero_to_one": up_to_one,
    "real": unbounded,
}


def is_factor(within: Range) -> bool:
    """Whether an offset multiplies the value, rather than adds to it."""
    return within in (positive, between_zero_and_two)
