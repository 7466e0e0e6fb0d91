"""Factors of a sparse symmetric matrix whose pivots may be taken in any order, on the host."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]

_LEAST_WORK = 5e8  # products; below it QDLDL takes a fraction of a second
_CORE = 500, 10_000
_LEAST_DENSITY, _DENSE, _LEAST_PROGRESS = 0.02, 0.08, 0.01


class SymmetricFactors:
    """They are QDLDL's, unless they fill in, as those of a random pattern do.

    Then sets of unknowns that share no entry are eliminated at once, and what is left is factored
    as a dense matrix, which is tens of times as fast. It is given the upper triangle, by columns.
    """

    def __init__(self, upper: Any) -> None:
        self._sets, self._sparse = _sets_before_a_dense_core(upper), None
        self.update(upper)

    def update(self, upper: Any) -> None:
        """For other values in the same places."""
        import qdldl

        if self._sets is not None:
            self._stages, matrix = [], _whole(upper)
            for chosen in self._sets:
                pivots, beside = matrix.diagonal()[chosen], matrix[~chosen][:, chosen]
                scaled = beside.multiply(1 / pivots).tocsr()
                self._stages.append((chosen, pivots, scaled))
                matrix = matrix[~chosen][:, ~chosen] - scaled @ beside.T
            self._core = torch.linalg.ldl_factor_ex(torch.from_numpy(matrix.toarray()))[:2]
        elif self._sparse is None:
            self._sparse = qdldl.Solver(upper, upper=True)
        else:
            self._sparse.update(upper, upper=True)

    def solve(self, rhs: Array) -> Array:
        if self._sparse is not None:
            return self._sparse.solve(rhs)
        eliminated = []
        for chosen, _, scaled in self._stages:
            eliminated.append(rhs[chosen])
            rhs = rhs[~chosen] - scaled @ eliminated[-1]
        x: Array = torch.linalg.ldl_solve(*self._core, torch.tensor(rhs)[:, None])[:, 0].numpy()
        for (chosen, pivots, scaled), own in zip(self._stages[::-1], eliminated[::-1], strict=True):
            x, rest = np.empty(len(chosen)), x
            x[~chosen], x[chosen] = rest, own / pivots - scaled.T @ rest
        return x

    def is_definite(self) -> bool:
        if self._sparse is not None:
            return bool((self._sparse.factors()[1] > 0).all())
        factors, order = self._core  # LAPACK marks an indefinite pair by a negative number
        pivots = [factors.diagonal(), order, *(stage[1] for stage in self._stages)]
        return all(bool((each > 0).all()) for each in pivots)


def _whole(upper: Any) -> Any:
    import scipy.sparse

    return scipy.sparse.csr_array(upper + scipy.sparse.triu(upper, 1).T)


def _sets_before_a_dense_core(upper: Any) -> list[Array] | None:
    """Which of the remaining unknowns go at each stage. None if the factors stay sparse."""
    import scipy.sparse

    if upper.shape[0] ** 3 < 3 * _LEAST_WORK:
        return None
    ones = scipy.sparse.csc_array((np.ones(upper.nnz, bool), upper.indices, upper.indptr))
    pattern = _whole(ones + scipy.sparse.eye_array(upper.shape[0], dtype=bool))
    if _work_in_a_band(pattern) < _LEAST_WORK:
        return None
    sets, draws = [], np.random.default_rng(0)
    while (size := pattern.shape[0]) >= _CORE[0] and pattern.nnz < _DENSE * size**2:
        degrees = np.diff(pattern.indptr)
        rank = degrees + draws.random(size)
        chosen = np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1]) == rank
        if (chosen := chosen & (degrees <= np.median(degrees))).mean() < _LEAST_PROGRESS:
            break
        rest = pattern[~chosen]
        pattern = rest[:, ~chosen] + rest[:, chosen] @ rest[:, chosen].T
        sets.append(chosen)
    is_dense = _CORE[0] <= size <= _CORE[1] and pattern.nnz > _LEAST_DENSITY * size**2
    return sets if is_dense else None


def _work_in_a_band(pattern: Any) -> float:
    """A quick bound on that of the sparse factors."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    place = reverse_cuthill_mckee(pattern, symmetric_mode=True).argsort()
    first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    heights = np.bincount(first, minlength=len(place)).cumsum() - np.arange(len(place))
    return float(np.square(heights, dtype=float).sum())
