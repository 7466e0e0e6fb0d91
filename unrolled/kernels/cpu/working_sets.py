"""The lasso for one right-hand side at a time, on the few columns that matter.

Each round takes the support and the columns most correlated with the misfit, solves that small
problem on its Gram matrix, and checks the gap with one pass over A.
"""

import numpy as np
import torch
from torch import Tensor

from unrolled.kernels.cpu.runtime import Array, inline, kernel
from unrolled.operators import Design
from unrolled.problems import GAP_ROUNDING, Estimate
from unrolled.solver import Outcome

_FIRST_COLUMNS = 32
_INNER_GAIN = 0.05
_BURST = 24  # sweeps between attempts to solve on the support
_MOST_BURSTS = 24  # then the pull is computed afresh, as rounding gathers in it
_OVERSHOOT = 1.3  # any step in (0, 2) descends
_RIDGE = 1e-11
_MOST_SWEEPS_BEFORE_ADMM = 5000
_ROUNDING = GAP_ROUNDING * float(np.finfo(np.float64).eps)


def descend(
    design: Design,
    b: Tensor,
    weight: Tensor,
    positive: bool,
    start: Tensor | None,
    tol: float,
    max_iterations: int,
) -> Outcome:
    """Takes float64 and positive weights. One sweep of a working set counts as an iteration."""
    x = b.new_zeros(len(b), design.shape[1]) if start is None else start.clone()
    budget = max_iterations if design.is_sparse else min(max_iterations, _MOST_SWEEPS_BEFORE_ADMM)
    pulls, gaps, sweeps = zip(
        *(
            _solve(design, target, own, positive, row, tol, budget)
            for target, own, row in zip(b, weight.tolist(), x.numpy(), strict=True)
        ),
        strict=True,
    )
    return Outcome(Estimate(x, x, torch.stack(pulls)), b.new_tensor(gaps), torch.tensor(sweeps))


def _solve(
    design: Design, b: Tensor, weight: float, positive: bool, x: Array, tol: float, budget: int
) -> tuple[Tensor, float, int]:
    """Improves `x` in place. Returns Aᵀ(b − Ax), the gap and the sweeps."""
    chosen, sweeps = _Columns(design), 0
    chosen.add(np.flatnonzero(x))
    while True:
        own = x[chosen.numbers]
        misfit = b - chosen.times(torch.from_numpy(own))
        pull, energy = design.pull(misfit), float(misfit @ misfit)
        urge = pull.numpy().copy() if positive else np.abs(pull.numpy())
        own_pull = pull.numpy()[chosen.numbers]
        gap = _gap(own, own_pull, float(urge.max()), energy, weight) + _ROUNDING * (energy > 0)
        if not gap > tol or sweeps >= budget:
            return pull, gap, sweeps
        chosen.keep((own != 0) | (urge[chosen.numbers] > 0.9 * weight))
        urge[chosen.numbers] = 0
        wanted = np.flatnonzero(urge > weight)
        count = max(_FIRST_COLUMNS, int(np.count_nonzero(own)))
        # With every violated condition in the set, this may be the last round.
        enough = 0.5 * tol if len(wanted) <= count // 8 else max(0.5 * tol, _INNER_GAIN * gap)
        if len(wanted) > count:
            wanted = wanted[np.argpartition(-urge[wanted], count)[:count]]
        chosen.add(np.sort(wanted))
        own, own_pull = x[chosen.numbers], pull.numpy()[chosen.numbers]
        small = chosen.gram, own, own_pull, weight, positive
        sweeps += _solve_on(*small, energy, enough, budget - sweeps)
        x[chosen.numbers] = own


class _Columns:
    """The working set, with its Gram matrix. Only a dense matrix's columns are copied out."""

    def __init__(self, design: Design) -> None:
        self.design, self.numbers, self.gram = design, np.empty(0, np.int64), np.empty((0, 0))
        self.rows = torch.empty(0, design.shape[0], dtype=torch.float64)

    def times(self, x: Tensor) -> Tensor:
        if self.design.is_sparse:
            return self.design.sparse_product(torch.from_numpy(self.numbers), x)
        return x @ self.rows

    def keep(self, kept: Array) -> None:
        if 8 * np.count_nonzero(kept) < 7 * len(kept):
            places = np.flatnonzero(kept)
            self.numbers, self.gram = self.numbers[places], self.gram[places].take(places, 1)
            if not self.design.is_sparse:
                self.rows = self.rows.index_select(0, torch.from_numpy(places))

    def add(self, numbers: Array) -> None:
        if len(numbers) == 0:
            return
        old, self.numbers = len(self.numbers), np.append(self.numbers, numbers)
        if self.design.is_sparse:
            products = self.design.sparse_gram(*map(torch.from_numpy, (numbers, self.numbers)))
        else:
            new = self.design.columns(torch.from_numpy(numbers))
            self.rows = torch.cat([self.rows, new])
            products = new @ self.rows.T
        gram = np.empty((len(self.numbers),) * 2)
        gram[:old, :old], gram[old:] = self.gram, products.numpy()
        gram[:old, old:] = gram[old:, :old].T
        self.gram = gram


def _solve_on(
    gram: Array,
    x: Array,
    pull: Array,
    weight: float,
    positive: bool,
    energy: float,
    tol: float,
    budget: int,
) -> int:
    # A factorisation costs about as much as a sweep for every twentieth column.
    burst, done = max(_BURST, len(x) // 20), 0
    for _ in range(_MOST_BURSTS):
        most = min(burst, budget - done)
        sweeps, energy = _sweep(gram, x, pull, weight, positive, energy, tol, most)
        done += sweeps
        if sweeps < burst or done == budget:
            break
        energy = _solve_on_support(gram, x, pull, weight, energy)
    return done


def _solve_on_support(gram: Array, x: Array, pull: Array, weight: float, energy: float) -> float:
    """Newton's method with the signs held, which correlated columns do not slow down.

    An entry that reaches zero on the way is held there, and the rest go on.
    """
    support = np.flatnonzero(x)
    own, rows = x[support], gram[support]
    curvature = rows.take(support, 1)
    curvature.flat[:: len(own) + 1] *= 1 + _RIDGE
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(curvature))
    if failed or len(own) == 0:
        return energy
    inverse = torch.cholesky_inverse(factor).numpy().T
    slope, moved = pull[support] - weight * np.sign(own), own.copy()
    _walk(np.ascontiguousarray(inverse), _product(slope, inverse), moved, np.empty_like(own))
    move = moved - own
    change = _product(move, rows)
    lower = energy + move @ (change[support] - 2 * pull[support])
    if not lower / 2 + weight * np.abs(moved).sum() < energy / 2 + weight * np.abs(own).sum():
        return energy
    x[support] = moved
    pull -= change
    return float(lower)


def _product(vector: Array, matrix: Array) -> Array:
    """By PyTorch, since NumPy's threads would compete with its own."""
    return (torch.from_numpy(vector) @ torch.from_numpy(matrix)).numpy()


@kernel
def _walk(inverse: Array, step: Array, x: Array, column: Array) -> None:
    for _ in range(len(x)):
        share, stop = 1.0, -1
        for j in range(len(x)):
            if x[j] * step[j] < 0 and -x[j] / step[j] < share:
                share, stop = -x[j] / step[j], j
        for j in range(len(x)):
            if x[j] != 0:
                x[j] += share * step[j]
            step[j] *= 1 - share
        if stop < 0:
            return
        x[stop] = 0
        pivot, excess = inverse[stop, stop], step[stop]
        if not pivot > 0:
            return
        for j in range(len(x)):
            column[j] = inverse[stop, j]
        for j in range(len(x)):
            row, factor = inverse[j], column[j] / pivot
            step[j] -= factor * excess
            for i in range(len(x)):
                row[i] -= factor * column[i]


@kernel
def _sweep(
    gram: Array,
    x: Array,
    pull: Array,
    weight: float,
    positive: bool,
    energy: float,
    tol: float,
    most: int,
) -> tuple[int, float]:
    for sweep in range(1, most + 1):
        stride = _OVERSHOOT if sweep > 1 else 1.0  # which is exact for orthogonal columns
        for j in range(len(x)):
            row = gram[j]
            if not row[j] > 0:
                x[j] = 0
                continue
            target, threshold = x[j] + stride * pull[j] / row[j], stride * weight / row[j]
            new = max(target - threshold, 0.0) + (0.0 if positive else min(target + threshold, 0.0))
            move, x[j] = new - x[j], new
            if move != 0:
                energy += move * (move * row[j] - 2 * pull[j])
                for i in range(len(x)):
                    pull[i] -= move * row[i]
        peak = 0.0
        for j in range(len(x)):
            peak = max(peak, pull[j] if positive else abs(pull[j]))
        if _gap_inline(x, pull, peak, energy, weight) <= tol:
            return sweep, energy
    return most, energy


@inline
def _gap_inline(x: Array, pull: Array, peak: float, energy: float, weight: float) -> float:
    """`Lasso.gap`, from pull = Aᵀ(b − Ax) and its largest entry, and energy = ‖b − Ax‖²."""
    scale, penalty, slack = weight / max(peak, weight), 0.0, 0.0
    for j in range(len(x)):
        penalty += weight * abs(x[j])
        slack += weight * abs(x[j]) - scale * pull[j] * x[j]
    objective = energy / 2 + penalty
    return 0.0 if objective == 0 else abs((1 - scale) ** 2 * energy / 2 + slack) / objective


@kernel
def _gap(x: Array, pull: Array, peak: float, energy: float, weight: float) -> float:
    """For calls from Python: only a kernel is cached on disk."""
    return float(_gap_inline(x, pull, peak, energy, weight))
