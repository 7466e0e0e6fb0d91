"""Smooth losses that are not quadratic."""

import torch
from torch import Tensor

from unrolled._utils.checks import require_data, require_nonnegative, require_positive
from unrolled._utils.tensors import (
    Scalar,
    as_real,
    is_traced,
    largest,
    per_sample,
    root,
    squared,
    times,
    total,
)
from unrolled.errors import InputError
from unrolled.functions._base import Function, indicator
from unrolled.functions._norms import L1, GroupL21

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
        self._norm: Function = L1(delta)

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


class GroupHuber(Huber):
    """Huber's loss of each group's length. Choose it when whole vectors are outliers.

        Σ_groups h(‖x_group‖)

    Args:
        delta: The length at which the square turns into a line.
        dim: The dimension or dimensions along which a group lies.

    Example:
        >>> GroupHuber(1.0)(torch.tensor([[[3.0, 4.0], [0.0, 0.5]]]))
        tensor([4.6250])
    """

    def __init__(self, delta: float = 1.0, dim: int | tuple[int, ...] = -1) -> None:
        super().__init__(delta)
        self._norm = GroupL21(delta, dim)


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


class Poisson(Function):
    """The data term for photon counts: their negative log-likelihood, less its least value.

        Σᵢ mᵢ − countᵢ + countᵢ·log(countᵢ/mᵢ),   m = x + background ≥ 0

    The counts need not be whole, and scaling them with x scales the value alike.

    Args:
        counts: The batch of data, none of it negative.
        background: The mean count where x is zero: a number, or a tensor that broadcasts to x.
        known: False at entries that were not measured, where x is then free. It broadcasts to x.

    Example:
        >>> Poisson(torch.tensor([[0.0, 4.0]])).prox(torch.tensor([[0.5, 1.0]]), step=1.0)
        tensor([[0., 2.]])
    """

    _acts_by_entry = True

    def __init__(
        self, counts: Tensor, background: Scalar = 0.0, known: Tensor | None = None
    ) -> None:
        require_data(counts, "the counts")
        require_nonnegative(counts, "the counts")
        require_nonnegative(background, "the background")
        self.counts, self.background, self.known = counts, background, known

    def __call__(self, x: Tensor) -> Tensor:
        mean, counts = self._where_known(x + self.background, self.counts), self.counts
        seen = counts > 0
        logarithm = (mean.clamp(min=0).where(seen, 1) / counts.where(seen, 1)).log()
        return total(mean - counts - counts * logarithm) + indicator(
            largest(-mean), largest(counts)
        )

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        step = per_sample(step, x)
        half, product = (x + (self.background - step)) / 2, step * self.counts
        larger = half.abs() + root(torch.addcmul(product, half, half))
        # Of the quadratic's two roots, the form that does not cancel.
        mean = torch.where(half >= 0, larger, product / larger.where(half < 0, 1))
        return self._where_known(mean - self.background, x)

    def conjugate_value(self, u: Tensor) -> Tensor:
        inside = self._where_known(u, torch.zeros_like(u))
        value = -torch.xlogy(self.counts, (1 - inside).clamp(min=0)) - self.background * inside
        return total(value) + indicator(largest((inside - 1).maximum((u - inside).abs())), 1.0)

    def gradient(self, x: Tensor) -> Tensor:
        slope = 1 - self.counts / (x + self.background).where(self.counts > 0, 1)
        return self._where_known(slope, torch.zeros_like(x))

    def _where_known(self, value: Tensor, otherwise: Tensor) -> Tensor:
        return value if self.known is None else value.where(self.known, otherwise)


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
