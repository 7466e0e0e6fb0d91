"""Smooth losses that are not quadratic."""

import torch
from torch import Tensor

from unrolled._utils.checks import require_data, require_positive
from unrolled._utils.tensors import Scalar, is_traced, largest, per_sample, squared, times, total
from unrolled.errors import InputError
from unrolled.functions._base import Function, indicator
from unrolled.functions._norms import L1

_BISECTIONS = 48


class Huber(Function):
    """Huber's loss. Choose it over a square when some entries are outliers.

        Σᵢ h(xᵢ),   h(t) = t²/2 if |t| ≤ δ, and δ|t| − δ²/2 otherwise

    Args:
        delta: δ, where the square turns into a line.
    """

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

    finite = True

    def __init__(self, labels: Tensor) -> None:
        require_data(labels, "the labels")
        if not is_traced(labels) and (labels.abs() != 1).any():
            raise InputError("the labels must all be -1 or +1")
        self.labels = labels

    def __call__(self, x: Tensor) -> Tensor:
        return -total(torch.nn.functional.logsigmoid(self.labels * x))

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        # The margin m solves m = margin + step·sigmoid(−m). Bisection cannot fail, and the
        # closing Newton step gives both full precision and the implicit derivative.
        margin, step = self.labels * x, per_sample(step, x)
        with torch.no_grad():
            m, width = margin + step / 2, step / 2
            for _ in range(_BISECTIONS):
                width = width / 2
                m = m - width * torch.sign(m - margin - step * torch.sigmoid(-m))
            curvature = 1 + step * torch.sigmoid(m) * torch.sigmoid(-m)
        return self.labels * (m - (m - margin - step * torch.sigmoid(-m)) / curvature)

    def conjugate_value(self, u: Tensor) -> Tensor:
        chance = -self.labels * u
        p = chance.clamp(0, 1)
        entropy = torch.xlogy(p, p) + torch.xlogy(1 - p, 1 - p)
        return total(entropy) + indicator(largest((chance - p).abs()), 1.0)

    def gradient(self, x: Tensor) -> Tensor:
        return -self.labels * torch.sigmoid(-self.labels * x)

    def smoothness(self, like: Tensor) -> Scalar:
        return 0.25
