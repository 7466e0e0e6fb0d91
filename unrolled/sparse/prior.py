"""A shrinkage that is the mean of a posterior, and so knows its own error."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d

from unrolled._utils.tensors import Scalar
from unrolled.errors import NotApplicableError
from unrolled.problems import Constrained, Estimate
from unrolled.regularisers import ProxOnly, Regulariser

_FIRST_MEANS = (-0.5, 0.0, 0.5)
_NEIGHBOURS = 4  # on each side


class Posterior(NamedTuple):
    mean: Tensor
    variance: Tensor
    activity: Tensor
    """The probability that each entry is not zero."""


class SpikeAndSlab(ProxOnly):
    """Each entry is zero, or else from a mixture of Gaussians with a mean square of 1.

    With `coupling`, its odds also follow whether its nearest neighbours seem to be zero.
    """

    def __init__(
        self, log_shares: Tensor, means: Tensor, variances: Tensor, coupling: Tensor | None = None
    ) -> None:
        self.components, self.coupling = (log_shares, means, variances), coupling

    @staticmethod
    def gaussian(like: Tensor) -> "SpikeAndSlab":
        return SpikeAndSlab(like.new_zeros(1), like.new_zeros(1), like.new_ones(1))

    def posterior(self, seen: Tensor, noise: Tensor, log_odds: Tensor, power: Tensor) -> Posterior:
        """Of x, from `seen` = x + Gaussian `noise`. The slab has these odds and this `power`."""
        alone = self._of_each(seen, noise, log_odds, power)
        if self.coupling is None:
            return alone
        taps = self.coupling.to(seen.dtype)
        taps = torch.cat([taps.flip(0), taps.new_zeros(1), taps])[None, None]
        surplus = (alone.activity - log_odds.sigmoid())[:, None]
        return self._of_each(
            seen, noise, log_odds + conv1d(surplus, taps, padding="same")[:, 0], power
        )

    def _of_each(self, seen: Tensor, noise: Tensor, log_odds: Tensor, power: Tensor) -> Posterior:
        log_shares, means, variances = (x.to(seen.dtype)[:, None, None] for x in self.components)
        means, spread = means * power.sqrt(), variances * power + noise
        apart, kept = seen - means, 1 - noise / spread
        evidence = (log_shares + log_odds - spread.log() / 2) - apart.square() / (2 * spread)
        spike = -(noise.log() + seen.square() / noise) / 2
        shares = torch.cat([spike[None], evidence]).softmax(0)
        centres, slab = means + kept * apart, shares[1:]
        mean = (slab * centres).sum(0)
        # About the mean, since a difference of second moments would lose a small variance.
        variance = (slab * ((centres - mean).square() + kept * noise)).sum(0)
        return Posterior(mean, variance + shares[0] * mean.square(), slab.sum(0))

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        raise NotApplicableError("a mixture needs the noise level that only vamp gives it")


class Mixture(nn.Module):
    """The slab's learned components. They start out near one Gaussian."""

    def __init__(self, clustered: bool) -> None:
        super().__init__()
        self.coupling = nn.Parameter(torch.zeros(_NEIGHBOURS)) if clustered else None
        self.log_shares = nn.Parameter(torch.zeros(len(_FIRST_MEANS)))
        self.log_variances = nn.Parameter(torch.zeros(len(_FIRST_MEANS)))
        self.means = nn.Parameter(torch.tensor(_FIRST_MEANS))

    def forward(self) -> SpikeAndSlab:
        log_shares = self.log_shares.log_softmax(0)
        variances = self.log_variances.clamp(-12, 12).exp()
        power = (log_shares.exp() * (self.means.square() + variances)).sum()
        return SpikeAndSlab(
            log_shares, self.means * power.rsqrt(), variances / power, self.coupling
        )


class LearnedPrior(Regulariser):
    def __init__(self, clustered: bool = False) -> None:
        super().__init__(Mixture(clustered))

    def forward(self, problem: Constrained, estimate: Estimate) -> Constrained:
        return problem.with_regulariser(self.shrinkage())
