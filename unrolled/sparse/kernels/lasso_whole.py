"""The rounds of `working_sets` as one compiled loop, for a dense matrix that fits in the cache.

There Python's time would exceed that of the arithmetic. All memory is set aside beforehand, so it
stops at a weight whose working set outgrows that.
"""

import numpy as np

from unrolled._native.runtime import Array, empty, inline, kernel
from unrolled.sparse.kernels import gram_loops
from unrolled.sparse.kernels import working_set_loops as loops

MOST_VALUES = 2**20
_MOST_MEMBERS = 384
_BISECTIONS = 12


def solve(
    stored: loops.Stored,
    b: Array,
    weights: Array,
    x: Array,
    positive: bool,
    tol: float,
    budget: int,
) -> tuple[Array, Array, Array]:
    """x, the gap and the sweeps, for the weights that it gets through. `x` moves on with them."""
    most = min(len(x), _MOST_MEMBERS)
    pitch = gram_loops.padded(most)
    found = (
        np.empty((len(weights), len(x))),
        np.empty(len(weights)),
        np.empty(len(weights), np.int64),
    )
    squares = empty(2 * most * pitch, float).reshape(2, most, pitch)
    by_member = np.zeros((loops.HISTORY + 12, pitch)), np.empty((3, most), np.int64)
    by_column = np.zeros((4, len(x))), np.zeros((3, len(x)), np.int64)
    rest = np.empty((2, len(b))), np.empty((loops.HISTORY, loops.HISTORY + 1))
    settings = bool(positive), float(tol), budget
    done = _solve(stored, b, weights, x, *found, squares, *by_member, *by_column, *rest, settings)
    return found[0][:done], found[1][:done], found[2][:done]


@inline
def _keep_strongest(pull: Array, wanted: Array, count: int, weight: float) -> int:
    """Move about `count` of them to the front, or all if that is no more."""
    low, high = weight, 0.0
    for j in wanted:
        high = max(high, abs(pull[j]))
    for _ in range(_BISECTIONS if len(wanted) > count else 0):
        middle, above = (low + high) / 2, 0
        for j in wanted:
            above += abs(pull[np.uintp(j)]) >= middle
        low, high = (middle, high) if above >= count else (low, middle)
    chosen = 0
    for j in wanted:
        wanted[chosen] = j
        chosen += abs(pull[j]) >= low
    return chosen


@inline
def _keep(gram: Array, members: Array, kept: Array) -> None:
    for i, place in enumerate(kept):
        members[i] = members[place]
        for j, other in enumerate(kept):
            gram[i, j] = gram[place, other]


@inline
def _grow(
    stored: loops.Stored, rows: int, squares: Array, numbers: Array, first: int, size: int
) -> None:
    gram, added, members, starts = squares[0], squares[1, : size - first], numbers[0], numbers[1]
    for k in range(size):
        starts[k] = stored[1][members[k]]
        for j in range(size, min(gram.shape[1], size + gram_loops.STRIDE)):
            gram[k, j] = 0
    for row in added:
        for j in range(size):
            row[j] = 0
    gram_loops.add_rows(stored[0], starts[:size], (0, rows), first, added)
    gram_loops.extend(gram, first, added)


@inline
def _newton(
    squares: Array, support: Array, pull: Array, x: Array, limits: Array, room: Array
) -> None:
    count = 0
    for k in range(len(x)):
        support[count] = k
        count += x[k] != 0
    for part in (squares[1, :count], room):
        for row in part:
            for j in range(min(len(row), count + gram_loops.STRIDE)):
                row[j] = 0
    gram_loops.newton(squares[0], support[:count], pull, x, limits, squares[1, :count], room)


@kernel
def _solve(
    stored: loops.Stored,
    b: Array,
    weights: Array,
    x: Array,
    answers: Array,
    gaps: Array,
    counts: Array,
    squares: Array,
    work: Array,
    numbers: Array,
    known: Array,
    lists: Array,
    misfits: Array,
    system: Array,
    settings: tuple[bool, float, int],
) -> int:
    (positive, tol, budget), members, pull = settings, numbers[0], known[2]
    anchor, pulls, scratch = work[2:4], work[4:6], work[6:]
    misfit, before, size, drift, patience = misfits[0], misfits[1], 0, 0.0, 1.0
    for i in range(len(b)):
        misfit[i] = b[i]
    for j in range(len(x)):
        known[0, j], known[1, j] = 1, -1
    energy, likely = loops.dot(b, 0, b, 0, len(b)), loops.likely_correlation(len(b))
    for number, weight in enumerate(weights):
        sweeps, doubt = 0, likely
        while True:
            for j in members[:size]:
                known[3, j] = np.inf
            loops.refresh(stored, (0, len(x)), misfit, known, drift, weight, doubt)
            gap, kept, wanted = loops.survey(
                pull, x, members[:size], misfit, weight, positive, lists
            )
            drift, is_over = 0.0, not gap > tol or sweeps >= budget
            if is_over and doubt == 1:
                break
            doubt = 1.0 if is_over else likely
            if is_over:
                continue
            count, enough = loops.next_round(kept, wanted, gap, tol)
            added = _keep_strongest(pull, lists[1, :wanted], count, weight)
            if kept + added > len(members):
                return number
            if 3 * kept < 2 * size or size + added > len(members):
                _keep(squares[0], members, lists[0, :kept])
                size = kept
            for k in range(added):
                members[size + k] = lists[1, k]
            _grow(stored, len(b), squares, numbers, size, size + added)
            size += added
            own, limits = work[0, :size], work[1, :size]
            for k, j in enumerate(members[:size]):
                own[k], limits[k], anchor[0, k], anchor[1, k] = x[j], weight, x[j], pull[j]
            given = (
                squares[0],
                anchor,
                energy,
                own,
                limits,
                pulls,
                scratch,
                system,
                positive,
                enough,
            )
            while True:
                most = min(budget - sweeps, gram_loops.sweeps_before_newton(size, patience))
                count, gap = gram_loops.sweep(*given, most)
                sweeps += count
                if sweeps >= budget or not gap > enough:
                    break
                _newton(squares, numbers[2], pulls[0], own, limits, scratch[:4])
                patience = loops.less_patience(patience)
            for k, j in enumerate(members[:size]):
                x[j] = own[k]
            misfit, before = before, misfit
            energy = loops.restart(stored, members[:size], squares[0, :, :0], b, own, misfit)
            drift = loops.distance(misfit, before)
        gaps[number], counts[number] = gap, sweeps
        for j in range(len(x)):
            answers[number, j] = x[j]
    return len(weights)
