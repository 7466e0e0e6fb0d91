"""The lasso for one right-hand side at a time, on the few columns that matter.

Each round takes the support and the columns most correlated with the misfit, and solves that small
problem. Of the other columns, it looks again only at those that may have come to matter.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unrolled._native.runtime import Array
from unrolled._native.threads import LONGEST_CALL, in_parallel, shares
from unrolled._utils.tensors import as_array
from unrolled.core import Outcome
from unrolled.problems import GAP_ROUNDING, Estimate
from unrolled.sparse.design import Design
from unrolled.sparse.kernels import gram_loops, lasso_whole
from unrolled.sparse.kernels import working_set_loops as loops
from unrolled.sparse.kernels.working_columns import MOST_IN_A_GRAM, Columns, in_place, padded_zeros

_COLUMNS_FOR_A_WEIGHT = 16
_MOST_SWEEPS_BEFORE_ADMM = 10_000
_VALUES_FOR_A_THREAD = 2**20
_ROUNDING = GAP_ROUNDING * float(np.finfo(np.float64).eps)
_GRAM_ROUNDING = 16 * _ROUNDING

_Found = tuple[Array, float, int]
"""x, its gap, and the sweeps."""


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
    weights, whole = as_array(weight), in_place(design)
    found: list[_Found] = []
    for number, row in enumerate(np.ascontiguousarray(as_array(b))):
        x = np.zeros(design.shape[1]) if start is None else start[number].numpy().copy()
        last = len(weights) if number == len(b) - 1 else number + 1
        if start is None and whole is not None and _suits_one_loop(design):
            rounding = _ROUNDING * bool(row.any())
            own = lasso_whole.solve(
                whole, row, weights[number:last], x, positive, tol - rounding, budget
            )
            found += zip(own[0], own[1] + rounding, own[2], strict=True)
        if len(found) == last:
            continue
        descent = _Descent(design, whole, row, x, positive)
        if not (found or x.any()) and _suits_whole_gram(design, last) and row.any():
            found += descent.on_whole_gram(weights.tolist(), tol, budget)
        found += [descent.solve(each, tol, budget) for each in weights[len(found) : last].tolist()]
    answer, *scores = (torch.from_numpy(np.asarray(each)) for each in zip(*found, strict=True))
    return Outcome(Estimate(answer, answer), *scores)


def _suits_one_loop(design: Design) -> bool:
    is_plain = design.scale is None and design.free is None and not design.is_sparse
    return is_plain and math.prod(design.shape) <= lasso_whole.MOST_VALUES


def _suits_whole_gram(design: Design, weights: int) -> bool:
    """Whether that takes less time than a pass or two over A for each weight."""
    rows, columns = design.shape
    most = min(rows // 2, MOST_IN_A_GRAM, _COLUMNS_FOR_A_WEIGHT * (weights - 1))
    return not design.is_sparse and columns <= most


class _Descent:
    def __init__(
        self, design: Design, whole: loops.Stored | None, b: Array, x: Array, positive: bool
    ) -> None:
        self.design, self.b, self.x, self.positive = design, b, x, positive
        self.whole = whole
        self.chosen = Columns(design, self.whole)
        self.known, self.lists = np.zeros((4, len(x))), np.zeros((3, len(x)), np.int64)
        self.known[0], self.known[1] = self.chosen.scale, -1
        self.misfit, self.drift, self.patience = b, 0.0, 1.0
        self.energy, self.rounding = float(np.square(b).sum()), _ROUNDING * bool(b.any())
        if len(support := np.flatnonzero(x != 0)):
            self.chosen.renew(support[:0], support)
            self._move_to(self._as_stored(x))

    def solve(self, weight: float, tol: float, budget: int) -> _Found:
        sweeps, certain = 0, self.whole is None or self.design.is_sparse
        likely = 1.0 if certain else loops.likely_correlation(len(self.b))
        while True:
            gap, kept, wanted = self._survey(weight, likely)
            if likely < 1 and (gap <= tol or sweeps >= budget):
                gap, kept, wanted = self._survey(weight, 1.0)
            if not gap > tol or sweeps >= budget:
                return self.x.copy(), gap, sweeps
            count, enough = loops.next_round(len(kept), len(wanted), gap, tol)
            pull = self.known[2]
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
        return gap + self.rounding, self.lists[0, :kept], self.lists[1, :wanted]

    def _improve(self, weight: float, tol: float, budget: int) -> int:
        """The loops work on the columns as they are stored, and so x leaves its scale there."""
        chosen = self.chosen
        x, limits = self._as_stored(self.x), self._limits(weight)
        if chosen.gram is None:
            sweeps = self._on_misfit(x, limits, tol, budget)
        else:
            anchor = np.array([x, self._as_stored(self.known[2], -1)])
            sweeps, _ = self._on_gram(anchor, self.energy, x, limits, tol, budget)
        self._move_to(x)
        return sweeps

    def _as_stored(self, values: Array, power: int = 1) -> Array:
        """The members' values. A column of scale 0 has neither an x nor a pull."""
        members = self.chosen.members
        if self.design.scale is None:
            return values[members]
        scale = self.chosen.scale[members]
        return values[members] * np.where(scale > 0, scale, 1) ** power

    def _limits(self, weight: float) -> Array:
        scale = self.chosen.scale[self.chosen.members]
        return weight / (scale if self.design.scale is None else np.where(scale > 0, scale, 1))

    def _move_to(self, x: Array) -> None:
        chosen, before = self.chosen, self.misfit
        self.x[chosen.members] = x
        if self.design.scale is not None:
            self.x[chosen.members] = self._as_stored(self.x, -1)
        misfit = np.empty(len(self.b) + chosen.links.shape[1])
        self.energy = loops.restart(chosen.stored, chosen.places, chosen.links, self.b, x, misfit)
        self.misfit = self._projected(misfit)
        self.drift += loops.distance(self.misfit, before)

    def _projected(self, misfit: Array) -> Array:
        if len(misfit) == len(self.b):
            return misfit
        return self.design.projected(torch.from_numpy(misfit[: len(self.b)])).numpy()

    def _on_gram(
        self, anchor: Array, energy: float, x: Array, limits: Array, tol: float, budget: int
    ) -> tuple[int, float]:
        gram, pulls, sweeps = self.chosen.gram, padded_zeros(2, len(x)), 0
        assert gram is not None
        given = gram, anchor, energy, x, limits, pulls, *_scratch(len(x)), self.positive, tol
        while True:
            count, gap = gram_loops.sweep(*given, self._sweeps_before_newton(budget - sweeps))
            if (sweeps := sweeps + count) >= budget or not gap > tol:
                return sweeps, gap
            _newton_step(gram, x.nonzero()[0], pulls[0], x, limits)
            self.patience = loops.less_patience(self.patience)

    def _on_misfit(self, x: Array, limits: Array, tol: float, budget: int) -> int:
        chosen, sweeps = self.chosen, 0
        misfits = np.empty((2, len(self.b) + chosen.links.shape[1]))
        given = chosen.stored, chosen.places, chosen.links, self.b, x, limits, misfits
        longest = loops.whole_histories(LONGEST_CALL / 10 / chosen.entries)
        while True:
            due = sweeps + self._sweeps_before_newton(budget - sweeps)
            while sweeps < due:
                most = min(due - sweeps, longest)
                count, done = loops.sweep(*given, *_scratch(len(x)), self.positive, tol, most)
                if (sweeps := sweeps + count) >= budget or done:
                    return sweeps
            support = x.nonzero()[0]
            own = x[support]
            gram, pull = chosen.normal_equations(support, self._projected(misfits[0]))
            _newton_step(gram, np.arange(len(own)), pull, own, limits[support])
            x[support], self.patience = own, loops.less_patience(self.patience)

    def _sweeps_before_newton(self, most: int) -> int:
        return min(most, self.chosen.sweeps_for_a_newton_step(self.patience))

    def on_whole_gram(self, weights: list[float], tol: float, budget: int) -> Iterator[_Found]:
        """A path from zero with no more passes over A, for as long as its rounding is small."""
        self.chosen.renew(np.empty(0, np.int64), np.arange(len(self.x)))
        assert self.chosen.gram is not None
        self._survey(weights[0], 1.0)
        x, lengths = np.zeros(len(self.x)), np.sqrt(self.chosen.gram.diagonal()[: len(self.x)])
        anchor, scale = np.array([x, self._as_stored(self.known[2], -1)]), self.chosen.scale
        largest = np.abs(self.known[2]).max()
        for weight in weights:
            trial, limits = x.copy(), self._limits(weight)
            sweeps, gap = self._on_gram(anchor, self.energy, trial, limits, tol / 2, budget)
            # Rounding moves a pull by about eps·length·size. The optimum exceeds `least`.
            size = math.sqrt(self.energy) + np.abs(trial) @ lengths
            least = self.energy / 2 * weight / max(weight, largest)
            rounding = _GRAM_ROUNDING * size * (size / least + (lengths * scale).max() / weight)
            if not gap + rounding <= tol:
                break
            x = trial
            yield x / np.where(scale > 0, scale, 1), gap + rounding, sweeps
        self._move_to(x)


def _scratch(count: int) -> tuple[Array, Array]:
    return np.empty((loops.HISTORY + 2, count)), np.empty((loops.HISTORY, loops.HISTORY + 1))


def _newton_step(gram: Array, support: Array, pull: Array, x: Array, limits: Array) -> None:
    room = padded_zeros(len(support) + 4, len(support))
    gram_loops.newton(gram, support, pull, x, limits, room[4:], room[:4])
