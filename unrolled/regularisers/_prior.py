"""A shrinkage that is the mean of a posterior, and so knows its own error."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unrolled._utils.tensors import Scalar
from unrolled.errors import NotApplicableError
from unrolled.problems import Constrained, Estimate
from unrolled.regularisers._regulariser import ProxOnly, Regulariser

_FIRST_MEANS = (-0.5, 0.0, 0.5)


class Posterior(NamedTuple):
    mean: Tensor
    variance: Tensor
    activity: Tensor
    """The probability that each entry is not zero."""


class SpikeAndSlab(ProxOnly):
    """Each entry is zero, or else from a mixture of Gaussians with a mean square of 1."""

    def __init__(self, log_shares: Tensor, means: Tensor, variances: Tensor) -> None:
        self.components = log_shares, means, variances

    @staticmethod
    def gaussian(like: Tensor) -> "SpikeAndSlab":
        return SpikeAndSlab(like.new_zeros(1), like.new_zeros(1), like.new_ones(1))

    def posterior(self, seen: Tensor, noise: Tensor, log_odds: Tensor, power: Tensor) -> Posterior:
        """Of x, from `seen` = x + Gaussian `noise`. The slab has these odds and this `power`."""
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

    def __init__(self) -> None:
        super().__init__()
        self.log_shares = nn.Parameter(torch.zeros(len(_FIRST_MEANS)))
        self.log_variances = nn.Parameter(torch.zeros(len(_FIRST_MEANS)))
        self.means = nn.Parameter(torch.tensor(_FIRST_MEANS))

    def forward(self) -> SpikeAndSlab:
        log_shares, variances = (
            self.log_shares.log_softmax(0),
            self.log_variances.clamp(-12, 12).exp(),
        )
        power = (log_shares.exp() * (self.means.square() + variances)).sum()
        return SpikeAndSlab(log_shares, self.means * power.rsqrt(), variances / power)


class LearnedPrior(Regulariser):
    def __init__(self) -> None:
        super().__init__(Mixture())

    def forward(self, problem: Constrained, estimate: Estimate) -> Constrained:
        return problem.with_regulariser(self.shrinkage())
