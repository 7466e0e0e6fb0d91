"""The last steps of `denoise_tv` and `lasso`, which must keep the gap true."""

from collections.abc import Callable

import torch
from torch import Tensor

from unrolled._solver import Solution, report
from unrolled._tensors import epsilon, ratio


def narrowed(
    x: Tensor, gap: Tensor, objective: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The answer in float32, with a gap that covers the rounding."""
    narrow = x.float()
    with torch.no_grad():
        before, after = objective(x), objective(narrow.double())
        gap = (gap + ratio((after - before).clamp(min=0), after)) * (1 + epsilon(narrow))
    return narrow, gap.float()


def shaped_solution(
    x: Tensor, gap: Tensor, iterations: Tensor, samples: tuple[int, ...], tol: float
) -> Solution:
    fields = (
        values.reshape(samples) for values in (gap, report(gap, tol, stacklevel=4), iterations)
    )
    return Solution(x, *fields)
