"""When a run to a tolerance checks its measure, and what it leaves. Layers and kernels share it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from unrolled.errors import DivergenceError
from unrolled.problems import Estimate


class Checks(NamedTuple):
    """When a solve looks at its measure, which costs time and synchronises a GPU."""

    first: int = 8
    grid: int = 4

    def next(self, done: int, measure: NDArray[Any], tol: float, most: int) -> NDArray[Any]:
        """When each sample would pass if its measure fell as k⁻⁴, within 6% to 100% further on.

        Most measures fall more slowly than this.
        """
        factor = np.minimum(np.maximum((measure / np.float64(tol)) ** 0.25, 1.06), 2)
        return np.minimum(np.ceil(done / self.grid * factor) * self.grid, most)


@dataclass
class Outcome:
    estimate: Estimate
    measure: Tensor
    iterations: Tensor
    status: NDArray[np.str_] | None = field(default=None, kw_only=True)


def require_finite_measure(measure: NDArray[Any], iterations: int) -> None:
    if np.isnan(measure).any():
        raise DivergenceError(
            f"the iterates overflowed within {iterations} iterations: the method diverges here, "
            f"or the data are too large for {measure.dtype}"
        )
