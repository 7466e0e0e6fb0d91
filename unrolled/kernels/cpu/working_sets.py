"""The lasso for one right-hand side at a time, on the few columns that matter.

Each round takes the support and the columns most correlated with the misfit, and solves that small
problem. Of the other columns, it looks again only at those that may have come to matter.
"""

import math

import numpy as np
import torch
from torch import Tensor

from unrolled.core import Outcome
from unrolled.kernels.cpu import working_set_loops as loops
from unrolled.kernels.cpu.runtime import Array
from unrolled.kernels.cpu.threads import in_parallel, shares
from unrolled.operators import Design, columns_of
from unrolled.problems import GAP_ROUNDING, Estimate

_FIRST_COLUMNS = 32
_INNER_GAIN = 0.05
_RIDGE = 1e-11
_NEWTON_OVERHEAD = 1.5e6  # as the entries that sweeps would visit in that time
_LEAST_PATIENCE = 0.04
_MOST_SWEEPS_BEFORE_ADMM = 10_000
_LIKELY_DEVIATIONS = 2.0
_VALUES_FOR_A_THREAD = 2**20
_ROUNDING = GAP_ROUNDING * float(np.finfo(np.float64).eps)
_NO_ROWS = np.empty(0, np.int32)


def descend(
    design: Design,
    b: Tensor,
    weight: Tensor,
    positive: bool,
    start: Tensor | None,
    tol: float,
    max_iterations: int,
) -> Outcome:
    """Takes float64 and positive weights. One sweep of a working set counts as an iteration.

    One b with several weights is a path, on which each starts from the answer before it.
    """
    budget = max_iterations if design.is_sparse else min(max_iterations, _MOST_SWEEPS_BEFORE_ADMM)
    x, gaps, sweeps = np.zeros((len(weight), design.shape[1])), [], []
    for number, own in enumerate(weight.tolist()):
        if number < len(b):
            first = x[number] if start is None else start[number].numpy()
            descent = _Descent(
                design, np.ascontiguousarray(b[number].numpy()), first.copy(), positive
            )
        gap, count = descent.solve(own, tol, budget)
        x[number] = descent.x
        gaps.append(gap)
        sweeps.append(count)
    answer, *scores = (torch.from_numpy(np.asarray(each)) for each in (x, gaps, sweeps))
    return Outcome(Estimate(answer, answer), *scores)


class _Descent:
    def __init__(self, design: Design, b: Array, x: Array, positive: bool) -> None:
        self.design, self.b, self.x, self.positive = design, b, x, positive
        self.whole = _in_place(design)
        self.chosen = _Columns(design, self.whole)
        self.chosen.renew(np.empty(0, np.int64), np.flatnonzero(x))
        self.known, self.lists = np.zeros((4, len(x))), np.zeros((3, len(x)), np.int64)
        self.known[0], self.known[1] = self.chosen.scale, -1
        self.misfit, self.drift, self.patience = b, 0.0, 1.0
        if len(self.chosen.members):
            self._improve(1.0, 0.0, 0)

    def solve(self, weight: float, tol: float, budget: int) -> tuple[float, int]:
        """Returns the gap and the sweeps."""
        sweeps, certain = 0, self.whole is None or self.design.is_sparse
        likely = 1.0 if certain else min(1.0, _LIKELY_DEVIATIONS / math.sqrt(len(self.b)))
        while True:
            gap, kept, wanted = self._survey(weight, likely)
            if likely < 1 and (gap <= tol or sweeps >= budget):
                gap, kept, wanted = self._survey(weight, 1.0)
            if not gap > tol or sweeps >= budget:
                return gap, sweeps
            count, pull = max(_FIRST_COLUMNS, len(kept)), self.known[2]
            # With every violated condition in the set, this may be the last round.
            enough = 0.5 * tol if len(wanted) <= count // 8 else max(0.5 * tol, _INNER_GAIN * gap)
            if len(wanted) > count:
                wanted = np.sort(wanted[np.abs(pull[wanted]).argpartition(-count)[-count:]])
            self.chosen.renew(kept, wanted)
            sweeps += self._improve(weight, enough, budget - sweeps)

    def _survey(self, weight: float, doubt: float) -> tuple[float, Array, Array]:
        if self.whole is None:
            self.known[2] = self.design.pull(torch.from_numpy(self.misfit)).numpy()
        else:
            self.known[3, self.chosen.members] = np.inf
            stored, rest = self.whole, (self.misfit, self.known, self.drift, weight, doubt)
            spans = shares(len(self.x), 1 + len(stored[0]) // _VALUES_FOR_A_THREAD)
            in_parallel(lambda span: loops.refresh(stored, span, *rest), spans)
        self.drift, given = 0.0, (self.known[2], self.x, self.chosen.members, self.misfit)
        gap, kept, wanted = loops.survey(*given, weight, self.positive, self.lists)
        return gap + _ROUNDING * bool(self.b.any()), self.lists[0, :kept], self.lists[1, :wanted]

    def _improve(self, weight: float, tol: float, budget: int) -> int:
        """The loops work on the columns as they are stored, and so x leaves its scale there."""
        chosen, rows, sweeps = self.chosen, len(self.b), 0
        scale = chosen.scale[chosen.members]
        x, limits = self.x[chosen.members] * scale, weight / np.where(scale > 0, scale, 1e-300)
        misfits = np.empty((2, rows + chosen.links.shape[1]))
        scratch = (
            np.empty((loops.HISTORY + 2, len(x))),
            np.empty((loops.HISTORY, loops.HISTORY + 1)),
        )
        given = chosen.stored, chosen.places, chosen.links, self.b, x, limits, misfits, *scratch
        while True:
            most = min(budget - sweeps, chosen.sweeps_for_a_newton_step(self.patience))
            count, done = loops.sweep(*given, self.positive, tol, most)
            sweeps, misfit = sweeps + count, misfits[0, :rows]
            if chosen.links.shape[1]:
                misfit = self.design.projected(torch.from_numpy(misfit)).numpy()
            if done or sweeps >= budget:
                break
            _newton_step(chosen, x, misfit, limits)
            self.patience = max(self.patience / 3, _LEAST_PATIENCE)  # sweeps are slow on this A
        self.x[chosen.members] = x / np.where(scale > 0, scale, 1)
        self.misfit, self.drift = (
            misfit,
            self.drift + math.sqrt(np.square(misfit - self.misfit).sum()),
        )
        return sweeps


def _in_place(design: Design) -> loops.Stored | None:
    """The caller's own matrix, if its columns each lie together."""
    A, (rows, columns) = design.matrix, design.shape
    if design.is_sparse:
        return (
            (A.data.astype(float, copy=False), A.indptr.astype(np.int64), A.indices)
            if A.nnz
            else None
        )
    if A.dtype != torch.float64 or not A.T.is_contiguous():
        return None
    return A.detach().resolve_neg().numpy().T.reshape(-1), rows * np.arange(columns + 1), _NO_ROWS


class _Columns:
    """The working set. Dense columns are copied out where they lie apart, or must be projected."""

    def __init__(self, design: Design, whole: loops.Stored | None) -> None:
        self.design, self.members = design, np.empty(0, np.int64)
        self.scale = (
            np.ones(design.shape[1]) if design.scale is None else design.scale.detach().numpy()
        )
        self.whole = whole if design.is_sparse or design.free is None else None
        self.copies = torch.empty(0, design.shape[0], dtype=torch.float64)

    def renew(self, kept: Array, added: Array) -> None:
        """Keep these places, and add these columns."""
        self.members = np.concatenate([self.members[kept], added])
        self.links = np.empty((len(self.members), 0))
        if self.whole is not None:
            self.stored, self.places = self.whole, self.members
            if self.design.free is not None:
                self.links = self.design.matrix[:, self.members].T @ self.design.basis.numpy()
            return
        old, self.copies = (
            self.copies,
            self.copies.new_empty(len(self.members), self.design.shape[0]),
        )
        torch.index_select(old, 0, torch.from_numpy(kept), out=self.copies[: len(kept)])
        self.copies[len(kept) :] = self._fetched(added)
        self.places = np.arange(len(self.members))
        starts = self.design.shape[0] * np.arange(len(self.members) + 1)
        self.stored = self.copies.numpy().reshape(-1), starts, _NO_ROWS

    def sweeps_for_a_newton_step(self, share: float) -> int:
        """As many as take this share of its time. Its products are faster than a sweep's."""
        count, starts = len(self.members), self.stored[1]
        entries = int((starts[self.places + 1] - starts[self.places]).sum())
        cost = share * (_NEWTON_OVERHEAD + count * (count**2 + entries) / 8)
        return (loops.HISTORY + 1) * math.ceil(
            cost / (1 + entries + 40 * count) / (loops.HISTORY + 1)
        )

    def normal_equations(self, places: Array, misfit: Array) -> tuple[Tensor, Array]:
        if self.design.is_sparse:
            columns, links = (
                self.design.matrix[:, self.members[places]].astype(float),
                torch.from_numpy(self.links[places]),
            )
            return torch.from_numpy(
                (columns.T @ columns).toarray()
            ) - links @ links.T, columns.T @ misfit
        rows = self.copies[places] if self.whole is None else self._fetched(self.members[places])
        return rows @ rows.T, (rows @ torch.from_numpy(misfit)).numpy()

    def _fetched(self, numbers: Array) -> Tensor:
        return self.design.projected(columns_of(self.design.matrix, torch.from_numpy(numbers)))


def _newton_step(chosen: _Columns, x: Array, misfit: Array, limits: Array) -> None:
    """With the signs held, which correlated columns do not slow down."""
    support = np.flatnonzero(x)
    own, (gram, pull) = x[support], chosen.normal_equations(support, misfit)
    factor, failed = torch.linalg.cholesky_ex(gram + _RIDGE * gram.diag().diag())
    if failed or len(own) == 0:
        return
    inverse, moved = torch.cholesky_inverse(factor), own.copy()
    step = inverse @ torch.from_numpy(pull - limits[support] * np.sign(own))
    loops.walk(np.ascontiguousarray(inverse.numpy().T), step.numpy(), moved, np.empty_like(own))
    move = moved - own
    change = (move * ((gram @ torch.from_numpy(move)).numpy() / 2 - pull)).sum()
    if change + (limits[support] * (np.abs(moved) - np.abs(own))).sum() < 0:
        x[support] = moved
