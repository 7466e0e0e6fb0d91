"""The last steps of `denoise_tv` and `lasso`, which must keep the gap true."""

from collections.abc import Callable

import torch
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import epsilon, ratio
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
    converged = report(gap, tol)
    return Solution(
        x, gap.reshape(samples), converged.reshape(samples), iterations.reshape(samples)
    )
