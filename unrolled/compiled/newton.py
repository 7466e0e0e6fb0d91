"""The method that is sure to converge: the proximal method of multipliers, one sample at a time.

Each subproblem is smooth and strongly convex, and Newton's method solves it with the Jacobian of
the prox (Li, Sun and Toh 2020). The multiplier of an infeasible program drifts along a direction
that proves it so, and the x of an unbounded one along a ray (Banjac et al. 2019).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import as_array
from unrolled.compiled.form import Array, Form, Kind
from unrolled.compiled.measure import error_of, weights_of
from unrolled.compiled.rows import RowFunction
from unrolled.core import note
from unrolled.problems import is_contradiction

_FIRST_PENALTY, _WARM_PENALTY, _MOST_PENALTY = 1.0, 1e2, 1e8
_PROXIMAL, _LEAST_PROXIMAL = 1e-3, 1e-10  # the first is over the penalty
_MOST_STEPS, _PATIENCE = 40, 30  # in a subproblem; and subproblems with no progress
_SPARE = 1e-2  # it goes this far past the tolerance while that is quick
_REACH, _RAY = 1e5, 1e-7


class Finished(NamedTuple):
    """A batch of answers. For an infeasible sample z is the proof, and for an unbounded one x."""

    x: Tensor
    z: Tensor
    error: Tensor
    objective: Tensor
    """Without the form's constant."""
    iterations: Tensor
    status: Array


class ScaledSample(NamedTuple):
    """One sample in x/columns and rows ⊙ y."""

    P: Any
    A: Any
    q: Array
    g: RowFunction
    rows: Array
    columns: Array
    transpose: Any

    @staticmethod
    def of(form: Form) -> "ScaledSample":
        rows, columns = weights_of(form)
        P, A, factors = form.P.compressed(), form.A.compressed(), torch.from_numpy(rows)
        P.data = P.data * columns[form.P.rows] * columns[form.P.columns]
        A.data = A.data * rows[form.A.rows] * columns[form.A.columns]
        slopes = form.slopes
        if slopes.shape[1]:
            sizes = [np.full(x.size * x.groups, x.kind != Kind.NORM) for x in form.blocks]
            is_length = torch.from_numpy(np.concatenate([np.zeros(form.plain, bool), *sizes]))
            slopes = slopes * torch.cat(
                [1 / factors, factors.where(is_length, 1 / factors), factors**-2]
            )
        g = RowFunction(
            form._replace(lower=form.lower * factors, upper=form.upper * factors, slopes=slopes)
        )
        q = as_array(form.q[0]) * columns
        return ScaledSample((P + P.T) / 2, A, q, g, rows, columns, A.T)

    def prox(self, w: Array, step: float) -> Array:
        found: Array = as_array(self.g.prox(torch.from_numpy(w)[None], step)[0])
        return found

    def linearised(self, w: Array, penalty: float, proximal: float, slack: float = 0.0) -> Any:
        """The derivative of the optimality conditions in (x, z), a little shifted."""
        import scipy.sparse

        slope, (m, n) = self.g.jacobian(torch.from_numpy(w)[None], 1 / penalty), self.A.shape
        P, A, bent, own = (x.tocoo() for x in (self.P, self.A, self.A - slope @ self.A, slope))
        parts = [
            (P.data, P.row, P.col),
            (A.data, A.col, n + A.row),
            (penalty * bent.data, n + bent.row, bent.col),
            ((slack - 1) * own.data, n + own.row, n + own.col),
            (np.repeat([proximal, -slack], [n, m]), *[np.arange(n + m)] * 2),
        ]
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        system = scipy.sparse.csc_array((values, tuple(places)), (n + m, n + m))
        system.eliminate_zeros()
        return system


def finish(form: Form, start: tuple[Tensor, Tensor] | None, tol: float, most: int) -> Finished:
    """The form is on the CPU. `start` is x and z, with a NaN in a sample that starts cold."""
    found = []
    for s in range(form.samples):
        first = (
            None if start is None or start[0][s].isnan().any() else [as_array(x[s]) for x in start]
        )
        one, noted = form.some([s]), partial(_note, s)
        with np.errstate(all="ignore"):
            own = _solve(one, first, tol, most, noted)
            if first is not None and own[-1] == "stopped" and own[-2] < most:
                cold = _solve(one, None, tol, most - own[-2], noted)
                own = (
                    *min(own, cold, key=lambda x: (x[-1] == "stopped", x[2]))[:4],
                    own[4] + cold[4],
                    cold[5],
                )
        found.append(own)
    *numbers, status = (np.array(each) for each in zip(*found, strict=True))
    return Finished(*map(torch.from_numpy, numbers), status.astype("<U10"))  # type: ignore[call-arg, arg-type]


def _note(sample: int, count: int, error: float) -> None:
    note(count, [sample], np.array([error]))


def _solve(
    form: Form,
    start: list[Array] | None,
    tol: float,
    most: int,
    noted: Callable[[int, float], None],
) -> tuple[Array, Array, float, float, int, str]:
    p, g = ScaledSample.of(form), RowFunction(form)
    x, z, penalty = np.zeros(len(p.columns)), np.zeros(len(p.rows)), _FIRST_PENALTY
    if start is not None:
        x, z, penalty = start[0] / p.columns, start[1] / p.rows, _WARM_PENALTY
    best, count, idle = (x * p.columns, z * p.rows, np.inf, np.nan), 0, 0
    while count < most and idle < _PATIENCE:
        proximal = max(_PROXIMAL / penalty, _LEAST_PROXIMAL)
        old_x, old_z = x, z
        x, y, z, steps = _subproblem(p, x, z, penalty, proximal, min(_MOST_STEPS, most - count))
        count += steps
        point = [torch.from_numpy(each)[None] for each in (x * p.columns, y / p.rows, z * p.rows)]
        error, value = (
            each.item()
            for each in error_of(form, (p.rows, p.columns), point[0], point[1], point[2])
        )
        noted(count, error)
        was_solved, idle = best[2] <= tol, 0 if error < 0.9 * best[2] else idle + 1
        if error < best[2]:
            answer = form.A.transposed().times(point[1]) if form.answers_with_y else point[0]
            best = as_array(answer[0]), z * p.rows, error, value + g(point[1]).item()
        if was_solved or error <= _SPARE * tol:
            break
        if error > tol and (proof := _separating(p, x, y, z - old_z)) is not None:
            return best[0], proof * p.rows, best[2], np.inf, count, "infeasible"
        if error > tol and _is_ray(p, old_x, y, x - old_x):
            if (feasible := _is_feasible(form, tol, most - count)) is not None:
                return feasible
            return (x - old_x) * p.columns, best[1], best[2], -np.inf, count, "unbounded"
        growth = 10.0 if steps <= 4 else 3.0 if steps <= 12 else 1.0 if steps < _MOST_STEPS else 0.3
        # Past this, rounding in the multiplier is what keeps the error up.
        penalty = min(penalty * (growth if idle < 3 or error > 1e-6 else 0.3), _MOST_PENALTY)
    return *best, count, "solved" if best[2] <= tol else "stopped"


def _is_feasible(
    form: Form, tol: float, most: int
) -> tuple[Array, Array, float, float, int, str] | None:
    """A ray proves nothing if no point is feasible. None if one is; otherwise what was found."""
    bare = form._replace(q=form.q * 0, P=form.P._replace(values=form.P.values * 0))
    found = _solve(bare, None, tol, max(most, 1), lambda *_: None)
    return None if found[-1] == "solved" else (*found[:2], np.inf, *found[3:])


def _subproblem(
    p: ScaledSample, centre: Array, z: Array, penalty: float, proximal: float, most: int
) -> tuple[Array, Array, Array, int]:
    """Returns x, y, the next multiplier, and the number of Newton steps."""
    from scipy.sparse.linalg import splu

    def at(x: Array) -> tuple[Array, Array, Array]:
        w = p.A @ x + z / penalty
        y = p.prox(w, 1 / penalty)
        return w, y, p.P @ x + p.q + proximal * (x - centre) + p.transpose @ (penalty * (w - y))

    x, steps = centre, 0
    w, y, slope = at(x)
    while steps < most and np.isfinite(slope).all():
        steps += 1
        rhs, system = np.r_[-slope, np.zeros(len(z))], p.linearised(w, penalty, proximal, 1.0)
        factors = splu(system)
        solved = factors.solve(rhs)
        move = (solved + factors.solve(rhs - system @ solved))[: len(x)]
        descent = -slope @ move
        if not descent > 0:
            break
        length, (w, y, slope) = _line_search(at, x, move, descent)
        x, change = x + length * move, penalty * (w - y) - z
        travel = proximal * (x - centre) @ (x - centre) + change @ change / penalty
        is_flat = slope @ slope <= 1e-2 * proximal * travel
        if (
            is_flat
            or descent <= 1e-6 * travel
            or length * np.abs(move).max() <= 1e-15 * np.abs(x).max()
        ):
            break
    return x, y, penalty * (w - y), max(steps, 1)


def _line_search(
    at: Callable[[Array], Any], x: Array, move: Array, descent: float
) -> tuple[float, Any]:
    """The slope along `move` rises from −`descent`. This finds where it is near zero, up to 1."""
    low, high, below, length = 0.0, 1.0, -descent, 1.0
    for count in range(50):
        found = at(x + length * move)
        rate = found[2] @ move
        if -0.3 * descent <= rate <= 0.05 * descent or (rate < 0 and count == 0):
            break
        if rate < 0:
            low, below = length, rate
        else:
            high, above = length, rate
        secant = low + (high - low) * below / (below - above)
        middle = (low * high) ** 0.5 if low else high / 8
        length = secant if count % 2 == 0 and low < secant < high else middle
    else:
        found = at(x + length * move)
    return length, found


def _separating(p: ScaledSample, x: Array, y: Array, change: Array) -> Array | None:
    """A normal of g's domain, near `change`, that no Ax within reach can meet."""
    size = max(np.abs(y).max(), np.abs(x).max())
    if not (0 < np.abs(change).max() < np.inf and size > 0):
        return None
    beyond = y + change * (1e3 * size / np.abs(change).max())
    nearest = p.prox(beyond, 1e-300)
    normal = (beyond - nearest) / (1e3 * size)
    leak = _REACH * size * np.abs(p.transpose @ normal).sum()
    is_likely = normal @ nearest + leak < -1e-9 * size and np.abs(normal).max() > 0.1
    return normal if is_likely and is_contradiction(p.A, normal, nearest, False) else None


def _is_ray(p: ScaledSample, x: Array, y: Array, move: Array) -> bool:
    """Whether the objective falls along `move` for ever, with no curvature and no bound."""
    if not (0 < np.abs(move).max() < np.inf and p.q @ move < 0):
        return False
    ray, far = move / np.abs(move).max(), 1e12 * max(np.abs(y).max(), np.abs(move).max())
    if (np.abs(p.P @ ray) > _RAY * abs(p.P).sum(1)).any():
        return False
    beyond = y + far * (p.A @ ray)
    nearest = p.prox(beyond, 1e-300)
    values = p.g(torch.from_numpy(np.stack([y, nearest])))
    descent = -p.q @ ray - (values[1] - values[0]).item() / far
    return bool(np.abs(beyond - nearest).max() / far * np.abs(p.q).sum() < _RAY * descent)
