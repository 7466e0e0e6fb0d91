"""The problem interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.moving import moved
from unrolled._utils.tensors import epsilon, norm, ratio
from unrolled.errors import NotApplicableError
from unrolled.functions import Function
from unrolled.monotone import Monotone
from unrolled.operators import Operator

# The two objectives are rounded sums. Adding this many units in the last place to the gap
# keeps it above the true error even when both have converged to rounding.
GAP_ROUNDING = 4


class Estimate(NamedTuple):
    """What an iteration believes the solution to be. Pass one as `start=` for a warm start.

    Args:
        x: The first block, as a batch.
        y: The second block, if the problem has one.
        multiplier: The constraint's multiplier z, or a subgradient.
    """

    x: Tensor
    y: Tensor | None = None
    multiplier: Tensor | None = None


class Problem(ABC):
    """A batch of problems. It holds data only, and is cheap to make for every batch.

    Subclass it only for a structure that the ready problems lack. A subclass sets `start`, and
    gives `residual`.
    """

    start: Estimate
    """Where iterations begin, unless they are given a warm start."""
    level: Tensor | None = None
    """A positive number per sample, such as the noise level, that coefficients may depend on."""
    has_gap = False
    """Whether `gap` is finite, so that the solver stops on it rather than on `residual`."""

    def answer(self, estimate: Estimate) -> Tensor:
        """The part of `estimate` that the user wants."""
        return estimate.x

    def objective(self, x: Tensor) -> Tensor:
        """The primal objective at the answer `x`, one value for each sample."""
        raise NotApplicableError(f"{type(self).__name__} has no objective")

    def gap(self, estimate: Estimate) -> Tensor:
        """The relative duality gap at `estimate`, which bounds its answer's relative error."""
        return estimate.x.real.new_full(estimate.x.shape[:1], torch.inf)

    @abstractmethod
    def residual(self, estimate: Estimate) -> Tensor:
        """How far `estimate` is from meeting the optimality conditions, relative to its size."""

    def select_samples(self, samples: Tensor) -> "Problem | None":
        """The problem for these `samples` alone, or None if the batch must stay whole."""
        return None

    def to(self, device: torch.device | str) -> "Problem":
        """A copy whose tensors are on `device`, with those of its functions and operators."""
        return moved(self, device, (Function, Operator, Monotone))


def relative_gap(gap: Tensor, objective: Tensor) -> Tensor:
    size = objective.abs()
    relative = ratio(gap.clamp(min=0), size) + GAP_ROUNDING * epsilon(size) * (size > 0)
    return relative.masked_fill(size.isinf() | ((size == 0) & (gap > 0)), torch.inf)


def relative_norm(errors: list[Tensor], sizes: list[Tensor]) -> Tensor:
    """Multipliers must not count as sizes: in an infeasible problem they grow without bound."""
    return ratio(norm(*errors), norm(*errors, *sizes))
