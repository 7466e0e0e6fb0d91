"""Indicators of convex cones. Each acts on the last dimension, so one object holds many cones."""

import math

import torch
from torch import Tensor

from unrolled._utils.derivatives import with_derivative
from unrolled._utils.tensors import largest, needs_gradient, norm, ratio, root, widened
from unrolled.errors import InputError
from unrolled.functions._base import indicator
from unrolled.functions._indicators import Indicator

_FAR_RATIO = 50.0  # of x/y, beyond which the exponential cone's surface is flat to rounding
_POINTS, _ROUNDS = 16, 9


class Cone(Indicator):
    def conjugate_value(self, u: Tensor) -> Tensor:
        return indicator(norm(self.project(u)), 4 * norm(u))


class ZeroCone(Cone):
    """The constraint that every entry is zero. Use it for the equations of a cone program.

    0 if x = 0, and ∞ otherwise
    """

    coercive = True

    def project(self, x: Tensor) -> Tensor:
        return x * 0


class NonNegativeCone(Cone):
    """The constraint that no entry is negative. Use it for the inequalities of a cone program.

    0 if x ≥ 0, and ∞ otherwise
    """

    def project(self, x: Tensor) -> Tensor:
        return x.relu()

    def conjugate_value(self, u: Tensor) -> Tensor:
        return indicator(largest(u), norm(u))


class SecondOrderCone(Cone):
    """The constraint that the first entry bounds the length of the rest, along the last dimension.

        0 if ‖u‖₂ ≤ t for x = (t, u), and ∞ otherwise

    Use it for a limit on risk, thrust or friction.
    """

    def project(self, x: Tensor) -> Tensor:
        height, rest = x[..., :1], x[..., 1:]
        length = root(rest.square().sum(-1, keepdim=True))
        level = ((height + length) / 2).relu()
        return x.where(length <= height, torch.cat([level, rest * ratio(level, length)], -1))


class SemidefiniteCone(Cone):
    """The constraint that a symmetric matrix has no negative eigenvalue.

        0 if X ⪰ 0, and ∞ otherwise

    The last dimension holds the lower triangle of X, row by row. The entries off the diagonal are
    multiplied by √2, so that the vector is as long as the matrix. Use it for a covariance, or for a
    linear matrix inequality.
    """

    def project(self, x: Tensor) -> Tensor:
        order = math.isqrt(2 * x.shape[-1])
        if order * (order + 1) != 2 * x.shape[-1]:
            raise InputError(f"{x.shape[-1]} entries are not the triangle of a square matrix")
        rows, columns = torch.tril_indices(order, order, device=x.device)
        scale = 1 + (2**0.5 - 1) * (rows != columns).to(x.dtype)
        places = rows.new_zeros(order, order)
        places[rows, columns] = places[columns, rows] = torch.arange(len(rows), device=x.device)
        matrix = (x / scale)[..., places]
        values, vectors = torch.linalg.eigh(matrix.detach().nan_to_num(0, 0, 0))
        # Divided differences give the value and the derivative; that of eigh is NaN at a tie.
        kept, sizes = values.relu(), values.abs()
        shares = ratio(kept[..., None] + kept[..., None, :], sizes[..., None] + sizes[..., None, :])
        nearest = vectors @ (shares * (vectors.mT @ matrix @ vectors)) @ vectors.mT
        return _first_order(nearest[..., rows, columns] * scale, self)


class ExponentialCone(Cone):
    """The constraint on three entries (x, y, z), along the last dimension, that

        y·exp(x/y) ≤ z, with y > 0

    together with the limits of such points. Use it for entropy, logarithms and the logistic loss.
    """

    def project(self, x: Tensor) -> Tensor:
        if x.shape[-1] != 3:
            raise InputError(f"an exponential cone has 3 entries, not {x.shape[-1]}")
        size = widened(x.detach()).abs().amax(-1, keepdim=True).clamp(min=1e-300)
        point = widened(x) / size
        a, b, c = point.unbind(-1)
        with torch.no_grad():
            is_inside = (b > 0) & (b * (a / b).exp() <= c)
            is_polar = (a > 0) & (a * (b / a - 1).exp() <= -c)
            slant = _slant(a, b, c)
            is_found = ~(is_inside | is_polar) & (slant.abs() < _FAR_RATIO)
            slant = slant.where(is_found, 0)
        if needs_gradient(x):  # a Newton step from the root carries its derivative
            rate = _mismatch(slant, a, b, c, True).detach()
            error = _mismatch(slant, a, b, c)
            slant = slant - ratio(error - error.detach(), rate)
        ray = torch.stack([slant, torch.ones_like(slant), slant.exp()], -1)
        on_ray = (
            ray * ((ray * point).sum(-1, keepdim=True) / ray.square().sum(-1, keepdim=True)).relu()
        )
        flat = torch.stack([-(-a).relu(), b.relu() * (a < 0), c.relu()], -1)
        nearest = on_ray.where(is_found[..., None], flat) * ~is_polar[..., None]
        return _first_order(x.where(is_inside[..., None], (nearest * size).to(x.dtype)), self)


def _first_order(nearest: Tensor, cone: Cone) -> Tensor:
    """Its formula has the right first derivative alone, so a second one is refused."""
    return with_derivative(nearest, nearest, torch.clone, type(cone).__name__)


def _mismatch(slant: Tensor, a: Tensor, b: Tensor, c: Tensor, as_rate: bool = False) -> Tensor:
    """It is zero where `slant` is the x/y of the nearest point (Friberg 2023); or its slope."""
    up, down = slant.exp(), (-slant).exp()
    if as_rate:
        return (slant * a + b) * up + (a - (slant - 1) * b) * down - (2 * slant - 1) * c
    return ((slant - 1) * a + b) * up - (a - slant * b) * down - (slant * (slant - 1) + 1) * c


def _slant(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The root, on the interval where both parts of the point are positive. It may lie far out."""
    far = torch.full_like(a, _FAR_RATIO + 1)
    low = (1 - b / a).where(a > 0, -far).clamp(-far, far)
    high = (a / b).where(b > 0, far).clamp(-far, far)
    shares = torch.arange(1, _POINTS, dtype=a.dtype, device=a.device) / _POINTS
    for _ in range(_ROUNDS):
        points = low[..., None] + (high - low)[..., None] * shares
        below = (_mismatch(points, a[..., None], b[..., None], c[..., None]) < 0).sum(-1)
        width = (high - low) / _POINTS
        low, high = low + below * width, low + (below + 1) * width
    middle = (low + high) / 2
    moved = middle - ratio(_mismatch(middle, a, b, c), _mismatch(middle, a, b, c, True))
    return moved.clamp(low, high).where((a > 0) | (b > 0), far)


CONES = ZeroCone, NonNegativeCone, SecondOrderCone, SemidefiniteCone, ExponentialCone
