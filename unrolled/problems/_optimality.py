"""How far an estimate is from the optimality conditions, in no units.

Each condition is held against the sizes in it. Where the solution or its multiplier is zero
those vanish too, so the objective gives each a floor.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unrolled._utils.tensors import as_real, largest, norm, per_sample, ratio, times
from unrolled.functions import AffineSet, Function
from unrolled.operators import row_sizes
from unrolled.problems._base import Estimate
from unrolled.problems._equilibration import equilibrated

if TYPE_CHECKING:
    from unrolled.problems._constrained import Constrained

_FLOOR = 1e-2
_ROW_FLOOR = 0.1  # of a typical row
_STRIDE, _STRIDES = 1e3, 6


def constrained_residual(problem: "Constrained", estimate: Estimate) -> Tensor:
    worst = unmet_equations(problem, estimate)
    if (even := equilibrated(problem)) is not None:
        problem, estimate = even.problem, even.entered(estimate)
    return torch.maximum(worst, _residual(problem, estimate))


def unmet_equations(problem: "Constrained", estimate: Estimate) -> Tensor:
    """The worst row of an `AffineSet`, whose projection cannot meet rows that contradict."""
    x, y, _ = problem.complete(estimate)
    worst = x.real.new_zeros(len(x))
    for function, at in ((problem.f, x), (problem.g, y)):
        if isinstance(function, AffineSet):
            A, target = function.operator, function.target
            sizes = torch.maximum(row_sizes(A, at), target.abs())
            floor = _FLOOR * times(_mean_size(at), row_sizes(A, torch.ones_like(at)))
            worst = torch.maximum(worst, _worst_row(A(at) - target, sizes.maximum(floor)))
    return worst


def _residual(problem: "Constrained", estimate: Estimate) -> Tensor:
    f, g, A, B = problem.f, problem.g, problem.A, problem.B
    x, y, z = problem.complete(estimate)
    left, right = problem.left(x), B(y)
    size = torch.maximum(norm(A(x)), norm(right))
    size = size if problem.c is None else torch.maximum(size, norm(problem.c))

    values = torch.stack([f(x), g(y)])
    at_origin = torch.stack([f(torch.zeros_like(x)), g(torch.zeros_like(y))])
    # An estimate is as good as zero once it hardly moves the objective from its value there.
    effect = _finite_size(values - at_origin) + norm(z) * size
    effect = effect.where(values.isfinite().all(0), torch.inf)
    size = size * ratio(_FLOOR * _finite_size(at_origin), effect).clamp(min=1)
    if problem.c is None:  # with no value at the origin either, only the start has a size
        size = torch.maximum(size, _FLOOR * norm(A(problem.start.x)) * (at_origin == 0).all(0))
    size, objective = size.detach(), _finite_size(values).maximum(_finite_size(at_origin)).detach()

    def unsteadiness(z: Tensor) -> Tensor:
        work = torch.maximum(norm(z.detach()) * size, _FLOOR * objective)
        return torch.maximum(
            _drift(f, x, -A.adjoint(z), ratio(size, as_real(A.norm(x), size)), work),
            _drift(g, y, B.adjoint(z), ratio(size, as_real(B.norm(y), size)), work),
        )

    dual = unsteadiness(z)
    if not (f.finite or g.finite):  # between two constraints the multiplier may be mere rounding
        dual = torch.where(objective > 0, dual, dual.minimum(unsteadiness(torch.zeros_like(z))))
    primal = _share(norm(left - right), size)
    if not (g.finite or problem.answers_with_y) and x.ndim == 2:  # x must then meet each row
        sizes = torch.maximum(row_sizes(A, x), right.abs())
        sizes = sizes if problem.c is None else sizes.maximum(problem.c.abs())
        floor = per_sample(_ROW_FLOOR * size / left[0].numel() ** 0.5, left)
        primal = torch.maximum(primal, _worst_row(left - right, sizes + floor))
    return torch.maximum(primal, dual)


def _worst_row(errors: Tensor, sizes: Tensor) -> Tensor:
    return largest(_share(errors.abs(), sizes.expand_as(errors)))


def _mean_size(x: Tensor) -> Tensor:
    return norm(x) / x[0].numel() ** 0.5


@torch.no_grad()
def telling_step(move: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """A step of at least 1 at which `move` stops growing in proportion, for each sample.

    With a weak operator, a step of 1 would leave every point almost where it is.
    """
    step = like.real.new_ones(len(like))
    moved = norm(move(step))
    for _ in range(_STRIDES):
        further = norm(move(_STRIDE * step))
        longer = further > 0.1 * _STRIDE * moved
        if not longer.any():
            break
        step, moved = step.where(~longer, _STRIDE * step), moved.where(~longer, further)
    return step


def _drift(function: Function, x: Tensor, slope: Tensor, size: Tensor, work: Tensor) -> Tensor:
    """How far a proximal step moves `x`, which it leaves alone if `slope` is a subgradient."""
    size = torch.maximum(size, norm(x))
    step = (size * ratio(size, work)).detach()
    step = step.where(step > 0, 1)
    return _share(norm(x - function.prox(x + times(step, slope), step)), size)


def _share(error: Tensor, size: Tensor) -> Tensor:
    return ratio(error, torch.hypot(error, size).detach())


def _finite_size(values: Tensor) -> Tensor:
    return values.nan_to_num(0, 0, 0).abs().sum(0)
