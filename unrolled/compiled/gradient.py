"""The derivative of a form's solution, from its optimality conditions

    Px + q + Aᵀz = 0,   Ax = prox(Ax + z/ρ)

Their adjoint is a program with the same matrices, whose prox is the Jacobian of this one. So the
kernel that found the solution finds its derivative too, and sparse factors serve where it cannot.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.derivatives import with_derivative
from unrolled._utils.tensors import as_array, is_transformed
from unrolled.compiled.form import Array, Form, Kind
from unrolled.compiled.measure import weights_of
from unrolled.compiled.newton import ScaledSample
from unrolled.compiled.rows import RowFunction
from unrolled.errors import NotApplicableError

Adjoint = Callable[[Form], tuple[Array, Array]]
"""Solves a `_tangent` form. It gives the rows (x, z), and which of them it has solved."""

_SHIFTS, _REFINEMENTS, _ENOUGH = (1e-10, 1e-7), 8, 1e-6
_WHAT = "a solve"


def with_gradient(
    form: Form,
    x: Tensor,
    z: Tensor,
    objective: Tensor,
    solved: Tensor,
    quick: tuple[Array, Adjoint] | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """x, z and the objective. A sample that is not solved has a zero gradient.

    `quick` is a kernel's penalties, and the kernel.
    """
    if is_transformed():
        raise NotApplicableError("torch.func and forward mode cannot go through this solve")
    n, fixed, g = x.shape[1], form.detached(), RowFunction(form)
    penalties = weights_of(fixed)[0] ** 2 if quick is None else quick[0]
    rho = torch.from_numpy(penalties).to(x.device)
    point, price = x.where(solved[:, None], 0), z.where(solved[:, None], 0)
    curved, v = (form.P.times(point) + form.P.transposed().times(point)) / 2, form.A.times(point)
    w = v + price / rho
    y = g.prox(w, 1 / rho[None])
    conditions = torch.cat([curved + form.q + form.A.transposed().times(price), rho * (v - y)], 1)

    def adjoint(rhs: Tensor) -> Tensor:
        is_finite = rhs.isfinite().all(1, keepdim=True)
        pull, on_host = rhs.where(solved[:, None] & is_finite, 0).cpu(), fixed.to("cpu")
        found, at = np.zeros(pull.shape), w.detach().cpu()
        is_left = as_array(pull.any(1))
        if quick is not None and not form.slopes.shape[1]:
            rows, is_done = quick[1](_tangent(on_host, at, pull))
            inward = as_array(on_host.A.times(torch.from_numpy(rows[:, :n])) - pull[:, n:])
            found = np.hstack([rows[:, :n], inward + rows[:, n:] / penalties]) * is_left[:, None]
            is_left = is_left & ~is_done
        for s in np.flatnonzero(is_left).tolist():
            found[s] = _by_factors(
                on_host.some([s]), as_array(at[s]), penalties, as_array(pull[s]), s
            )
        # An overflow stays in its own sample, where a loss scaler looks for it.
        return torch.from_numpy(found).to(rhs).where(is_finite, torch.nan)

    causes = -conditions.where(solved[:, None], 0)
    both = with_derivative(torch.cat([x, z], 1), causes, adjoint, _WHAT)
    # The objective has the derivative of the Lagrangian, and y may move along g's domain.
    lagrangian = (point * (curved / 2 + form.q)).sum(1) + (price * (v - y)).sum(1) + g(y)
    value = with_derivative(objective, lagrangian.where(solved, 0), torch.clone, _WHAT)
    return both[:, :n], both[:, n:], value


def _tangent(form: Form, w: Tensor, pull: Tensor) -> Form:
    """The adjoint program of one that has bounds and second-order cones alone."""
    n, first = form.A.shape[1], form.plain
    is_held = (w > form.upper) | (w <= form.lower)
    lower, upper = pull[:, n:].where(is_held, -torch.inf), pull[:, n:].where(is_held, torch.inf)
    lower[:, first:] = pull[:, n + first :]
    for block in form.blocks:
        rows = slice(first, first := first + block.size * block.groups)
        point = (w - form.lower)[:, rows].reshape(len(w), block.groups, block.size)
        lengths = point[..., 1:].norm(dim=2, keepdim=True).clamp(min=1e-150)
        upper[:, rows] = (point / lengths).flatten(1)
    blocks = tuple(block._replace(kind=Kind.TANGENT) for block in form.blocks)
    return form._replace(q=-pull[:, :n], lower=lower, upper=upper, blocks=blocks)


def _by_factors(form: Form, w: Array, penalties: Array, pull: Array, sample: int) -> Array:
    from scipy.sparse.linalg import splu

    p, n, g = ScaledSample.of(form), form.A.shape[1], RowFunction(form)
    y = as_array(g.prox(torch.from_numpy(w)[None], torch.from_numpy(1 / penalties)[None])[0])
    z = penalties * (w - y)
    at = y * p.rows + z / p.rows  # the same point, under a penalty of 1
    exact, units = p.linearised(at, 1.0, 0.0).T, np.r_[p.columns, p.rows]
    rhs, slope = pull * units, p.g.jacobian(torch.from_numpy(at)[None], 1.0)
    for shift in _SHIFTS:
        factors, found = splu(p.linearised(at, 1.0, shift, shift)), np.zeros(len(rhs))
        for _ in range(_REFINEMENTS):
            found += factors.solve(rhs - exact @ found, "T")
            misfit = np.abs(rhs - exact @ found).max() / np.abs(rhs).max()
            if misfit <= 1e-5 * _ENOUGH:
                break
        if misfit <= _ENOUGH:
            u, t = found[:n] * p.columns, found[n:]
            change = (t - slope @ t) * p.rows  # of z, which no penalty affects
            return np.r_[u, form.A.compressed() @ u - pull[n:] + change / penalties]
    raise NotApplicableError(
        f"sample {sample} has no derivative, as its solution or its multiplier is not unique. Add "
        "a small square to the objective, or remove the constraints that repeat others"
    )
