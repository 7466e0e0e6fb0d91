"""The last test of a proof that constraints contradict each other (Farkas's lemma).

A multiplier z with a small Aᵀz rules out only the points within some distance, and the one solution
of an ill-conditioned system, or the path of an unstable plant, lies further. So z counts only if
it can be mended until the terms in each entry of Aᵀz cancel to rounding.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_ROUNDS, _VANISHED = 12, 1e-5
_ROUNDING, _SINGLE_ROUNDING = 1e-11, 1e-6


def is_contradiction(A: Any, z: NDArray[Any], nearest: NDArray[Any], is_single: bool) -> bool:
    """Whether no Ax lies in the set that has the outward normal z at its point `nearest`.

    A is SciPy's compressed rows. `is_single` says that the data were rounded to float32.
    """
    import scipy.sparse
    from scipy.sparse.linalg import splu

    rounding = _SINGLE_ROUNDING if is_single else _ROUNDING
    rows, z = np.repeat(np.arange(len(z)), np.diff(A.indptr)), z.astype(np.float64)
    nearest = np.where(z != 0, nearest, 0)
    for _ in range(_ROUNDS):
        terms = A.data * z[rows]
        sums, sizes = (np.bincount(A.indices, x, A.shape[1]) for x in (terms, np.abs(terms)))
        if not z.any() or (np.abs(sums) <= rounding * sizes).all():
            return bool(z @ nearest < -1e-14 * (np.abs(z) @ np.abs(nearest)))
        # The factors nearest to 1 under which every column cancels.
        used, (m, n) = terms != 0, A.shape
        shares, down, across = terms[used] / sizes[A.indices[used]], rows[used], m + A.indices[used]
        values = np.r_[shares, shares, np.repeat([rounding, -rounding], [m, n])]
        places = np.r_[down, across, : m + n], np.r_[across, down, : m + n]
        system = splu(scipy.sparse.csc_array((values, places)))
        factors = system.solve(np.repeat([rounding, 0], [m, n]))[:m]
        z = z * np.where(factors > _VANISHED, factors, 0)
    return False
