"""What float32 allows, found by rounding as the exported C does at the stored solutions."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from unrolled._utils.tensors import as_array
from unrolled.compiled.form import SCORES, Form
from unrolled.compiled.measure import SINGLE_FLOORS, error_of, weights_of
from unrolled.compiled.rows import RowFunction
from unrolled.compiled.runner import Runner
from unrolled.compiled.settings import MOST_ITERATIONS, SplittingSettings, proximal_weights

SINGLE_SHIFT = 1e3  # times ADMM's usual one, which float32 would round away
_SINGLE_PROXIMAL = 300.0  # the same for the active-set method
_EPSILON = float(np.finfo(np.float32).eps)
_MARGIN, _FINEST = 3.0, 1e-5
_ENOUGH = 1e-4  # to go finer is not worth the iterations that lighter equations cost


class Single(NamedTuple):
    runner: Runner
    finest: float
    """The least tolerance that can be reached."""
    spread: float
    """The relative change in x that rounding the data makes."""


def in_float32(runner: Runner, form: Form, rows: Tensor, tol: float) -> Single:
    """ADMM's penalties on equations magnify rounding, so they may be made lighter."""
    n, method = form.A.shape[1], runner.method
    x, z = rows[:, :n], rows[:, n:-SCORES]
    curved, terms = (
        form.P.times(x).abs(),
        form.q.abs() + form.A.transposed().absolute().times(z.abs()),
    )
    rounded = _EPSILON * (terms + form.P.absolute().times(x.abs()))
    signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], rounded.shape))
    moved = runner.quietly(form._replace(q=form.q + rounded * signs), 1e-9, MOST_ITERATIONS)[:, :n]
    spread = ((moved - x).norm(dim=1) / x.norm(dim=1)).nan_to_num(0, 0).max().item()
    if not isinstance(method, SplittingSettings):
        columns = torch.from_numpy(weights_of(form)[1])
        steepest = (curved.maximum(form.q.abs()) * columns).amax(1, keepdim=True)
        sizes = (terms + curved) * columns + columns.minimum(steepest) + SINGLE_FLOORS[0] * steepest
        worst = (rounded * columns / sizes).nan_to_num(0, 0).max().item()
        own = method._replace(proximal=_SINGLE_PROXIMAL * method.proximal)  # type: ignore[union-attr]
        runner = Runner(runner.form, runner.layers, own, runner.work)
        return Single(runner, _rounded_up(max(_MARGIN * worst, _FINEST)), spread)
    is_equation, unit, tried = form.equations(), weights_of(form)[0] ** 2, []
    usual = unit * np.median((method.penalties / unit)[~is_equation | is_equation.all()])
    for most in (np.inf, 100.0, 10.0, 1.0, 0.1):
        lighter = np.where(
            is_equation, np.minimum(method.penalties, most * usual), method.penalties
        )
        own = method._replace(penalties=lighter)
        worst = max(_noise(form.some([s]), own, x[s], z[s]) for s in range(form.samples))
        tried.append((_rounded_up(max(_MARGIN * worst, _FINEST)), own))
        if tried[-1][0] <= max(tol, _ENOUGH):
            break
    finest, own = min(tried, key=lambda each: each[0])
    return Single(Runner(runner.form, runner.layers, own, runner.work), finest, spread)


def _rounded_up(value: float) -> float:
    """To 1 or 3 times a power of ten."""
    power = math.floor(math.log10(min(value, 1.0)))
    return next(x for first in (1, 3, 10) if (x := float(f"{first}e{power}")) >= min(value, 1.0))


def _noise(form: Form, s: SplittingSettings, first_x: Tensor, first_z: Tensor) -> float:
    """The usual error of ADMM in float32, when it starts at the solution."""
    P, A = (each.compressed().astype(np.float32) for each in (form.P, form.A))
    shift, g = SINGLE_SHIFT * proximal_weights(form, s.penalties), RowFunction(form)
    diagonal = scipy.sparse.diags_array(np.r_[shift, -1 / s.penalties])
    system = scipy.sparse.block_array([[P, A.T], [A, None]]) + diagonal
    factors, weights = splu(system.tocsc().astype(np.float32)), weights_of(form)
    q, rho, x, z = (
        np.asarray(each, np.float32)
        for each in (as_array(form.q[0]), s.penalties, as_array(first_x), as_array(first_z))
    )
    w, steps, errors = A @ x + z / rho, torch.from_numpy(1 / s.penalties)[None], []
    for count in range(60):
        y = as_array(g.prox(torch.from_numpy(w).double()[None], steps)[0].float())
        z = rho * (w - y)
        if count > 20 and count % 4 == 0:
            own_x, own_y, own_z = (torch.from_numpy(each).double()[None] for each in (x, y, z))
            errors.append(error_of(form, weights, own_x, own_y, own_z, SINGLE_FLOORS)[0].item())
        change = factors.solve(np.r_[-(P @ x + q + A.T @ z), y - A @ x])
        x, w = x + change[: len(x)], w + np.float32(s.relaxation) * change[len(x) :] / rho
    return float(np.median(errors))
