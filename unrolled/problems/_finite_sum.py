"""A finite sum, and its two consensus forms (Boţ and Csetnek 2016, §4)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled._utils.checks import require_data
from unrolled._utils.tensors import Scalar
from unrolled.errors import InputError
from unrolled.functions import Function, Indicator
from unrolled.problems._base import Estimate, Problem
from unrolled.problems._constrained import View
from unrolled.problems._selection import selected_function


class FiniteSum(Problem):
    """A sum of several functions of one variable.

        minimise Σᵢ fᵢ(x)

    Choose it when there are more than two terms, each with a prox. An estimate's multiplier stacks
    one subgradient for each term along dimension 1.

    Args:
        functions: The terms; at least two.
        start: The batch of starting points.
    """

    def __init__(self, functions: Sequence[Function], start: Tensor) -> None:
        require_data(start, "start")
        if len(functions) < 2:
            raise InputError("a finite sum needs at least two functions")
        self.functions = tuple(functions)
        self.start = Estimate(start)

    def answer(self, estimate: Estimate) -> Tensor:
        """The agreed point of `estimate`, moved onto the constraint if one term is a constraint."""
        sets = [f for f in self.functions if isinstance(f, Indicator)]
        return sets[0].project(estimate.x) if len(sets) == 1 else estimate.x

    def select_samples(self, samples: Tensor) -> "FiniteSum | None":
        cut = [selected_function(f, samples, self.start.x) for f in self.functions]
        functions = [f for f in cut if f is not None]
        is_whole = type(self) is not FiniteSum or len(functions) < len(cut)
        return None if is_whole else FiniteSum(functions, self.start.x[samples])

    def objective(self, x: Tensor) -> Tensor:
        return torch.stack([f(x) for f in self.functions]).sum(0)

    def residual(self, estimate: Estimate) -> Tensor:
        start, x = (
            each.x[:, None].repeat_interleave(len(self.functions), 1)
            for each in (self.start, estimate)
        )
        copies = View(Agreement(), _FiniteTerms(self.functions), Estimate(start))
        return copies.residual(Estimate(x, x, estimate.multiplier))


class Terms(Function):
    """Σ fᵢ(x[:, i]): each term on its own copy of the variable."""

    def __init__(self, functions: Sequence[Function]) -> None:
        self.functions = functions

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([f(x[:, i]) for i, f in enumerate(self.functions)]).sum(0)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return torch.stack([f.prox(x[:, i], step) for i, f in enumerate(self.functions)], 1)


class _FiniteTerms(Terms):
    """Its value leaves out the constraints, which a consensus meets only in the limit."""

    def __call__(self, x: Tensor) -> Tensor:
        values = torch.stack([f(x[:, i]) for i, f in enumerate(self.functions)])
        return values.nan_to_num(posinf=0).sum(0)


class Agreement(Indicator):
    """All the copies along dimension 1 are equal."""

    def project(self, x: Tensor) -> Tensor:
        return x.mean(1, keepdim=True).expand_as(x)
