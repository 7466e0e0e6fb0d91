"""A problem with its rows and columns brought to like sizes (Ruiz 2001)."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from unrolled._utils.caches import once
from unrolled._utils.tensors import is_traced, times
from unrolled.functions import possible_scale, quadratic_forms, rescaled
from unrolled.operators import (
    Composition,
    Identity,
    Mask,
    Operator,
    column_sizes,
    gram_diagonal,
    row_sizes,
)
from unrolled.problems._base import Estimate
from unrolled.problems._selection import with_attributes

if TYPE_CHECKING:
    from unrolled.problems._constrained import Constrained

_ROUNDS = 4
_LEAST_SPREAD = 10.0  # below which scaling would gain little, and cost the fast solves
_LEAST_SHARE = 1e-12  # of the largest size; less is taken for rounding


class _Balanced(Composition):
    norm = Operator.norm  # the product of its factors' norms would be far too large


class Equilibrated(NamedTuple):
    """The problem in x/columns and rows ⊙ y, with its constraint multiplied by `rows`."""

    problem: "Constrained"
    rows: Tensor
    columns: Tensor

    def entered(self, estimate: Estimate) -> Estimate:
        x, y, z = estimate
        y, z = None if y is None else y * self.rows, None if z is None else z / self.rows
        return Estimate(x / self.columns, y, z)

    def left_behind(self, estimate: Estimate, problem: "Constrained") -> Estimate:
        x, y, z = self.problem.complete(estimate)
        x, y = x * self.columns, y / self.rows
        # Scaling back rounds, which can put a point just outside its set.
        tiny = torch.finfo(x.dtype).tiny
        x = x if problem.f.finite else x + (problem.f.prox(x, tiny) - x).detach()
        y = y if problem.g.finite else y + (problem.g.prox(y, tiny) - y).detach()
        return Estimate(x, y, z * self.rows)


def equilibrated(problem: "Constrained") -> Equilibrated | None:
    """None if the problem is well scaled, or is not one in vectors with B the identity."""
    x = problem.start.x
    is_plain = x.ndim == 2 and isinstance(problem.B, Identity) and not problem.is_view
    if not is_plain or x.is_complex() or is_traced(x):
        return None
    even = once(problem, "equilibrated", lambda: _equilibrated(problem))
    if even is None or problem.c is None:
        return even
    # It may have a derivative, and so cannot be kept.
    return even._replace(problem=with_attributes(even.problem, c=problem.c * even.rows))


@torch.no_grad()
def _equilibrated(problem: "Constrained") -> Equilibrated | None:
    if (scales := _scales(problem)) is None:
        return None
    rows, columns = scales
    A: Operator = Identity()
    if not (isinstance(problem.A, Identity) and torch.allclose(rows * columns, rows**0)):
        A = _Balanced(Mask(rows) @ problem.A, Mask(columns))
    view = problem.with_regulariser(rescaled(problem.g, 1 / rows), A)
    even = Equilibrated(view, rows, columns)
    view.f, view.start = rescaled(problem.f, columns), even.entered(problem.start)
    return even


def _scales(problem: "Constrained") -> tuple[Tensor, Tensor] | None:
    f, g, A, ones = problem.f, problem.g, problem.A, torch.ones_like(problem.start.x)
    if A(ones).ndim != 2 or A(ones).is_complex():
        return None
    forms = quadratic_forms(f)
    curvature = torch.zeros_like(ones)
    for form in forms or ():
        curvature = curvature + times(form.weight, gram_diagonal(form.operator, ones))
    is_curved = bool((curvature > 0).any(1).all())
    columns = _inverse(curvature.sqrt())
    for _ in range(0 if is_curved else _ROUNDS):
        rows = possible_scale(g, _inverse(row_sizes(A, columns)))
        columns = possible_scale(f, _inverse(column_sizes(A, rows)))
    rows = possible_scale(g, _inverse(row_sizes(A, columns)))
    # ADMM solves for the x of a quadratic f exactly, whatever its units.
    spreads = [x.amax(1) / x.amin(1) for x in ([rows] if forms is not None else [rows, columns])]
    if not (torch.stack(spreads) > _LEAST_SPREAD).any():
        return None
    if isinstance(A, Identity) and torch.equal(possible_scale(f, 1 / rows), 1 / rows):
        columns = 1 / rows
    return _shared(rows.detach()), _shared(columns.detach())


def _inverse(sizes: Tensor) -> Tensor:
    """1/sizes with a geometric mean of 1. An empty row or column gets 1."""
    is_there = sizes > _LEAST_SHARE * sizes.amax(1, keepdim=True)
    logarithms = sizes.where(is_there, 1).log()
    mean = logarithms.sum(1, keepdim=True) / is_there.sum(1, keepdim=True).clamp(min=1)
    return ((mean - logarithms) * is_there).exp()


def _shared(scale: Tensor) -> Tensor:
    return scale[:1] if torch.allclose(scale, scale[:1], rtol=1e-3, atol=0) else scale
