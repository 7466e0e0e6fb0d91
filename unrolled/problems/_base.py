"""The problem interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.tensors import epsilon, norm, ratio
from unrolled.errors import NotApplicableError

# The two objectives are rounded sums. Adding this many units in the last place to the gap
# keeps it above the true error even when both have converged to rounding.
GAP_ROUNDING = 4


class Estimate(NamedTuple):
    """What an iteration believes the solution to be, in the problem's own variables."""

    x: Tensor
    y: Tensor | None = None
    multiplier: Tensor | None = None


class Problem(ABC):
    """A batch of problems. It holds data only, and is cheap to make for every batch."""

    start: Estimate
    """Where iterations begin, unless they are given a warm start."""
    level: Tensor | None = None
    """A positive number per sample, such as the noise level, that coefficients may depend on."""
    has_gap = False
    """Whether `gap` is finite, so that the solver stops on it rather than on `residual`."""

    def answer(self, estimate: Estimate) -> Tensor:
        """The solution as the user wants it."""
        return estimate.x

    def objective(self, x: Tensor) -> Tensor:
        """The primal objective at an answer, one value per sample."""
        raise NotApplicableError(f"{type(self).__name__} has no objective")

    def gap(self, estimate: Estimate) -> Tensor:
        """The duality gap over the primal objective: a bound on the answer's relative error."""
        return estimate.x.real.new_full(estimate.x.shape[:1], torch.inf)

    @abstractmethod
    def residual(self, estimate: Estimate) -> Tensor:
        """How far the optimality conditions are from holding, relative to the estimate's size."""

    def select_samples(self, samples: Tensor) -> "Problem | None":
        """The problem for these samples alone, where the solver may drop the finished ones."""
        return None


def relative_gap(gap: Tensor, objective: Tensor) -> Tensor:
    size = objective.abs()
    relative = ratio(gap.clamp(min=0), size) + GAP_ROUNDING * epsilon(size) * (size > 0)
    return relative.masked_fill(size.isinf() | ((size == 0) & (gap > 0)), torch.inf)


def relative_norm(errors: list[Tensor], sizes: list[Tensor]) -> Tensor:
    """Multipliers must not count as sizes: in an infeasible problem they grow without bound."""
    return ratio(norm(*errors), norm(*errors, *sizes))
