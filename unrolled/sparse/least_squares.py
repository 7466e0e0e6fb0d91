"""Least squares of least norm, whatever the units of the columns: the lasso at a weight of zero."""

import torch
from torch import Tensor

from unrolled._utils.tensors import epsilon, inner, ratio

_EXACT = 1e4  # units of rounding within which a fit is exact


def least_squares(A: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """x for each row of `b`, and its gap. The rank is that of A with columns of equal size."""
    sizes = _peaks(A.detach(), 0)
    even = A / sizes
    inverse, span = torch.linalg.pinv(even), _span(even.detach())
    x = b @ inverse.T / sizes
    if 0 < span.shape[1] < A.shape[1]:
        # The shortest x lies in the row space. QR keeps small rows' digits if they come last.
        order = sizes[0].argsort(descending=True)
        rows, triangle = torch.linalg.qr((A.mH @ span)[order])
        fitted = x @ A.T @ span.conj()
        x = torch.linalg.solve_triangular(triangle.conj(), fitted, upper=True, left=False) @ rows.T
        x = x[:, order.argsort()]
    return x, _gap(A.detach(), even.detach(), span, b.detach(), x.detach())


def _gap(A: Tensor, even: Tensor, span: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The share of the misfit that A could still remove; zero for a fit exact to rounding."""
    misfit, rounding = b - x @ A.T, _EXACT * epsilon(b)
    removable, energy = misfit @ span.conj(), inner(misfit, misfit)
    gap = ratio(inner(removable, removable), energy) + 4 * epsilon(b)
    exact = energy <= rounding**2 * inner(b, b)
    if span.shape[1] < min(A.shape) and _span(even / _peaks(even, 1)).shape[1] > span.shape[1]:
        return torch.ones_like(gap)  # huge rows hide the others, so only zero bounds the optimum
    return gap * ~exact


def _span(A: Tensor) -> Tensor:
    """Orthonormal columns that span those of A, at the rank that `pinv` finds."""
    vectors, values, _ = torch.linalg.svd(A, full_matrices=False)
    return vectors[:, values > values[0] * max(A.shape) * epsilon(A)]


def _peaks(A: Tensor, dim: int) -> Tensor:
    peaks = A.abs().amax(dim, keepdim=True)
    return peaks.where(peaks > 0, 1)
