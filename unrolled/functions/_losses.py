"""Smooth losses that are not quadratic."""

import torch
from torch import Tensor

from unrolled._utils.checks import require_data, require_positive
from unrolled._utils.tensors import (
    Scalar,
    as_real,
    is_traced,
    largest,
    per_sample,
    squared,
    times,
    total,
)
from unrolled.errors import InputError
from unrolled.functions._base import Function, indicator
from unrolled.functions._norms import L1

_NEWTON_STEPS = 4


class Huber(Function):
    """Huber's loss. Choose it over a square when some entries are outliers.

        Σᵢ h(xᵢ),   h(t) = t²/2 if |t| ≤ δ, and δ|t| − δ²/2 otherwise

    Args:
        delta: δ, where the square turns into a line.
    """

    _acts_by_entry = True

    finite = coercive = True

    def __init__(self, delta: float = 1.0) -> None:
        require_positive(delta, "delta")
        self._norm = L1(delta)

    def __call__(self, x: Tensor) -> Tensor:
        inside = self.gradient(x)
        return total(squared(inside)) / 2 + self._norm(x - inside)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return x - times(step, self.gradient(times(1 / (1 + step), x)))

    def conjugate_value(self, u: Tensor) -> Tensor:
        return total(squared(u)) / 2 + self._norm.conjugate_value(u)

    def dual_scale(self, u: Tensor) -> Tensor:
        return self._norm.dual_scale(u)

    def gradient(self, x: Tensor) -> Tensor:
        return self._norm.conjugate_prox(x, 1.0)

    def smoothness(self, like: Tensor) -> Scalar:
        return 1.0


class Logistic(Function):
    """The logistic loss of scores x, for classification into two classes.

        Σᵢ log(1 + exp(−labelᵢ·xᵢ))

    Args:
        labels: −1 or +1 for each entry of x.
    """

    _acts_by_entry = True

    finite = True

    def __init__(self, labels: Tensor) -> None:
        require_data(labels, "the labels")
        if not is_traced(labels) and (labels.abs() != 1).any():
            raise InputError("the labels must all be -1 or +1")
        self.labels = labels

    def __call__(self, x: Tensor) -> Tensor:
        return -total(torch.nn.functional.logsigmoid(self.labels * x))

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        # The margin m solves m = margin + step·sigmoid(−m). By symmetry, take the root to be
        # positive. The equation is concave there, so Newton's method climbs to it from below.
        margin, step = self.labels * x, as_real(per_sample(step, x), x)
        with torch.no_grad():
            is_negative = margin < -step / 2
            own = torch.where(is_negative, -margin - step, margin)
            m = _below_the_root(own, step)
            for _ in range(_NEWTON_STEPS):
                m = _newton(m, own, step)
            m = torch.where(is_negative, -m, m).detach()
        # Two more steps carry the derivatives, up to the third.
        return self.labels * _newton(_newton(m, margin, step), margin, step)

    def conjugate_value(self, u: Tensor) -> Tensor:
        chance = -self.labels * u
        p = chance.clamp(0, 1)
        entropy = torch.xlogy(p, p) + torch.xlogy(1 - p, 1 - p)
        return total(entropy) + indicator(largest((chance - p).abs()), 1.0)

    def gradient(self, x: Tensor) -> Tensor:
        return -self.labels * torch.sigmoid(-self.labels * x)

    def smoothness(self, like: Tensor) -> Scalar:
        return 0.25


def _newton(m: Tensor, margin: Tensor, step: Tensor) -> Tensor:
    chance = torch.sigmoid(-m)
    pull = step * chance
    return m - (m - margin - pull) / (1 + pull * (1 - chance))


def _below_the_root(margin: Tensor, step: Tensor) -> Tensor:
    """Within about 1 of the root, as sigmoid(−m) ≥ exp(−m)/2 gives Lambert's W for m − margin."""
    logarithm = (step / 2).log() - margin
    large = logarithm.clamp(min=1)
    # margin + W, written so that a huge margin does not cancel
    bound = torch.where(logarithm > 1, (step / 2).log() - large.log(), margin)
    return bound.clamp(min=0)
