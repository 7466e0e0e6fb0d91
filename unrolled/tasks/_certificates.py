"""The last steps of `denoise_tv` and `lasso`, which must keep the gap true."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import epsilon, is_transformed, ratio
from unrolled.solver import Solution, report


def rounded_to_float32(
    x: Tensor, gap: Tensor, objective: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The answer in float32, with a gap that covers the rounding.

    `objective(x, samples)` scores those samples of the batch.
    """
    narrow = x.to(torch.complex64 if x.is_complex() else torch.float32)
    require_finite(narrow, "the answer, in float32,")
    with torch.no_grad():
        (moved,) = (narrow != x).flatten(1).any(1).nonzero(as_tuple=True)
        if len(moved):
            before, after = (objective(each[moved].to(x.dtype), moved) for each in (x, narrow))
            gap = gap.index_add(0, moved, ratio((after - before).clamp(min=0), after))
    return narrow, (gap * (1 + epsilon(narrow))).float()


def shaped_solution(
    x: Tensor, gap: Tensor, iterations: Tensor, samples: tuple[int, ...], tol: float
) -> Solution:
    if gap.is_cpu and not (is_transformed() or gap.requires_grad):
        gaps, counts = gap.numpy().reshape(samples), iterations.numpy().reshape(samples)
        if (converged := np.asarray(gaps <= tol)).all():  # as below, in a tenth of the time
            gap, solved, iterations = map(torch.from_numpy, (gaps, converged, counts))
            return Solution(x, gap, solved, iterations, status=np.full(samples, "solved", "<U7"))
    solved = report(gap, tol)
    return Solution(x, gap.reshape(samples), solved.reshape(samples), iterations.reshape(samples))
