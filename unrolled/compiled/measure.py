"""The scaling of a form, and the test of an answer to it."""

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import as_array
from unrolled.compiled.form import LEEWAY, ROUNDED_ZERO, ROUNDING, TINY, Array, Form
from unrolled.functions import NO_BOUND

SINGLE_FLOORS = 1e-3, 0.1
"""In float32: under the size of a row or a column, and under that of the objective."""
_RUIZ_ROUNDS = 10
_ON_EQUATIONS, _ON_FREE_ROWS = 1e3, 1e-4


def weights_of(form: Form) -> tuple[Array, Array]:
    """Factors that bring the rows of A, and its columns with P's, to like lengths (Ruiz 2001).

    The rows of a group share one. After them the objective has a slope of about the size of x.
    """
    (m, n), A, groups = form.A.shape, form.A, form.group_of_each_row()
    squares, rows, columns = A.typical() ** 2, np.ones(m), np.ones(n)
    curvature = np.bincount(form.P.rows, form.P.typical() * (form.P.rows == form.P.columns), n)
    is_curved = curvature > 0
    if is_curved.all():
        columns = _typical(curvature) / curvature
    for _ in range(_RUIZ_ROUNDS):  # on their squares
        lengths = np.bincount(A.rows, squares * columns[A.columns], m)
        used = np.bincount(groups, lengths > 0).clip(min=1)
        rows = _inverse((np.bincount(groups, lengths) / used)[groups])
        if is_curved.all():
            break
        lengths = np.bincount(A.columns, squares * rows[A.rows], n)
        columns = _inverse(lengths + curvature / _typical(curvature * columns))
    unit = _penalty_unit(form, rows**0.5, columns**0.5)
    return (rows * unit) ** 0.5, (columns / unit) ** 0.5


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, _typical(sizes))


def _typical(sizes: Array) -> float:
    """The geometric mean of those that are not zero."""
    return float(np.exp(np.log(sizes[sizes > 0]).mean())) if (sizes > 0).any() else 1.0


def _penalty_unit(form: Form, rows: Array, columns: Array) -> float:
    """After scaling: the objective's curvature, or its slope over the size of the bounds."""
    P, m = form.P, len(rows)
    curvature = (P.typical() * columns[P.rows] ** 2)[P.rows == P.columns]
    bounds = np.abs(np.r_[as_array(form.lower[:16]), as_array(form.upper[:16])])
    bounds = (bounds * rows)[(bounds > 0) & (bounds < NO_BOUND)]
    slopes = np.abs(as_array(form.q[:16]) * columns).ravel()
    if form.slopes.shape[1]:
        kinks = as_array(form.slopes[:16, m : 2 * m]) / rows
        slopes = np.r_[slopes, kinks[:, : form.plain].ravel()]
    slopes = slopes[(slopes > 0) & (slopes < np.inf)]
    unit = _typical(curvature) if (curvature > 0).any() else 0.0
    if (curvature > 0).sum() < len(columns) and len(bounds) and len(slopes):
        unit = max(unit, slopes.mean() / bounds.mean())
    return float(unit or 1.0)


def first_penalties(form: Form) -> Array:
    is_free = as_array(((form.lower <= -NO_BOUND) & (form.upper >= NO_BOUND)).all(0))
    kinds = np.where(form.equations(), _ON_EQUATIONS, np.where(is_free, _ON_FREE_ROWS, 1.0))
    return weights_of(form)[0] ** 2 * kinds


@torch.no_grad()
def error_of(
    form: Form,
    weights: tuple[Array, Array],
    x: Tensor,
    y: Tensor,
    z: Tensor,
    floors: tuple[float, float] = (ROUNDING, ROUNDING),
) -> tuple[Tensor, Tensor]:
    """The worst relative error in Ax = y, in Px + q + Aᵀz = 0 and in the gap; and ½xᵀPx + qᵀx.

    z must be a subgradient of g at y. Each row and column is held to its own terms. One that has
    none is held to the size of the largest, or to 1 in the user's units if that is less. Where y is
    zero, or the objective is flat, the other side gives that size.
    """
    rows, columns = (torch.from_numpy(each).to(x.device) for each in weights)
    transpose, curved = form.A.transposed(), form.P.times(x)

    def worst(errors: Tensor, sizes: Tensor, weight: Tensor, peak: Tensor) -> Tensor:
        floor = weight.minimum(peak[:, None]) + floors[0] * peak[:, None] + TINY
        return (errors.abs() * weight / (sizes * weight + floor)).amax(1)

    apart, spans = form.A.times(x) - y, form.A.absolute().times(x.abs())
    slope = curved + form.q + transpose.times(z)
    terms = curved.abs() + form.q.abs() + transpose.absolute().times(z.abs())
    value, scale = (x * (curved / 2 + form.q)).sum(1), (x.abs() * terms).sum(1)
    longest, steepest = (
        (spans * rows).amax(1),
        (curved.abs().maximum(form.q.abs()) * columns).amax(1),
    )
    stand_in = longest.maximum(steepest) * ((steepest == 0) | (y == 0).all(1))
    longest, steepest, scale = (
        longest.maximum(stand_in),
        steepest.maximum(stand_in),
        scale + stand_in**2,
    )
    gap = (z * apart).abs().sum(1).maximum((slope * x).sum(1).abs())
    spans = spans.minimum(LEEWAY * (1 + y.abs())).where(y.abs() > ROUNDED_ZERO, spans)
    errors = (
        worst(apart, spans, rows, longest),
        worst(slope, terms, columns, steepest),
        2 * gap / (value.abs() + (1e-3 * scale).clamp(max=1) + floors[1] * scale + TINY),
    )
    return torch.stack(errors).amax(0).nan_to_num(torch.inf, torch.inf), value
