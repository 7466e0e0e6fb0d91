"""What follows the kernels: the sure method for the samples that they missed, and gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.plugins import Registry
from unrolled._utils.tensors import as_array, needs_gradient
from unrolled.compiled import gradient, newton
from unrolled.compiled.form import SCORES, Array, Form
from unrolled.errors import InputError
from unrolled.functions import NO_BOUND, definite_shift, on_host
from unrolled.solver import report

_NEAR = 1e-3  # a smaller error makes a good warm start


class Finisher(NamedTuple):
    finish: Callable[..., newton.Finished]
    with_gradient: Callable[..., tuple[Tensor, Tensor, Tensor]]


FINISHERS: Registry[str, Finisher] = Registry()
"""An application gives the one for "boxes", where it has a better way than the general one."""


def _finisher(form: Form) -> Finisher:
    return FINISHERS["boxes"] if form.is_boxed else Finisher(newton.finish, gradient.with_gradient)


def require_sound(form: Form) -> None:
    """Names the fault in data that a kernel could not solve."""
    m, fields = form.A.shape[0], form.fields()
    for name, x in fields.items():
        if not (~x.isnan() if name in ("lower", "upper", "slopes") else x.isfinite()).all():
            raise InputError(f"{name} contains NaN or infinite values")
    is_fine = (form.lower <= form.upper) & (form.lower < NO_BOUND) & (form.upper > -NO_BOUND)
    if not is_fine.all():
        row = int((~is_fine).nonzero()[0, 1])
        raise InputError(f"no number lies between the lower and the upper bound, in row {row}")
    if (form.slopes[:, :m] > 0).any() or (form.slopes[:, m:] < 0).any():
        raise InputError("a weight or a radius is negative")
    if len(form.P.values) > 1:
        definite_shift(on_host(form.P.sparse()))


def finished(form: Form, rows: Tensor, tol: float, most: int) -> Array:
    """Takes the `rows` that are short of `tol` on to it, in place. Returns every status."""
    errors, counts = as_array(rows[:, -SCORES]), as_array(rows[:, -2])
    status = np.where(errors <= tol, "solved", "stopped").astype("<U10")
    if len(missed := np.flatnonzero(~(errors <= tol))):
        require_sound(form.detached())
        counts = np.where(errors < np.inf, counts, 0)
    if len(missed := missed[counts[missed] < most]):
        n, at = form.A.shape[1], torch.from_numpy(missed).to(rows.device)
        own, before = form.detached().some(missed).to("cpu"), rows[at].cpu()
        near = before.where(before[:, -SCORES, None] < _NEAR, torch.nan)
        start = None if near[:, 0].isnan().all() else (near[:, :n], near[:, n:-SCORES])
        left = most - int(counts[missed].max())
        found = _finisher(form).finish(own, start, tol, left)
        total = found.iterations + torch.from_numpy(counts[missed])
        after = torch.cat(
            [found.x, found.z, torch.stack([found.error, found.objective, total, total], 1)], 1
        )
        is_worse = (found.error > before[:, -SCORES]) & torch.from_numpy(found.status == "stopped")
        after[is_worse, :-2] = before[is_worse, :-2]
        rows[at], status[missed] = after.to(rows), found.status
    report(rows[:, -SCORES], tol, status)
    return status


def differentiable(form: Form, rows: Tensor, tol: float, quick: Any) -> Tensor:
    """The `rows`, with the derivative of the exact solution if the form has gradients."""
    if not needs_gradient(*form.fields().values()):
        return rows
    n, (error, objective, *counts) = form.A.shape[1], rows[:, -SCORES:].unbind(1)
    parts = rows[:, :n], rows[:, n:-SCORES], objective, error <= tol
    x, z, objective = _finisher(form).with_gradient(form, *parts, quick)
    return torch.cat([x, z, torch.stack([error, objective, *counts], 1)], 1)
