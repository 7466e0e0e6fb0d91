"""Methods that estimate their own errors."""

from unrolled.accelerations import Inertia
from unrolled.core import Layer
from unrolled.schedules import RuleLike, Schedule
from unrolled.steps import MessagePassing


def vamp(relaxation: RuleLike = 1.0, inertia: RuleLike = 0.0, step_size: RuleLike = 1.0) -> Layer:
    """Vector approximate message passing (Rangan, Schniter and Fletcher 2019), for sparse recovery.

    It is Peaceman–Rachford ADMM whose two penalties, γ₁ and γ₂, adapt to each sample. With aᵢ the
    mean slope of each half-step, and j the other half:

        x₂ = argmin ‖Ax − b‖²/σ² + γ₂‖x − r₂‖²
        x₁ = the mean of x, given r₁ = x + noise of variance 1/γ₁
        rⱼ = (xᵢ − aᵢ·rᵢ)/(1 − aᵢ),   γⱼ = γᵢ·(1 − aᵢ)/aᵢ

    The prior is Bernoulli–Gaussian. Its density and variance, and the noise σ², are estimated as it
    goes (Fletcher and Schniter 2017). It takes A and b from a `Lasso`, but ignores the weight and
    does not minimise that objective, so unroll it rather than pass it to `solve`. Choose it for
    matrices whose right singular vectors are as good as random.

    Args:
        relaxation: The damping: the share of each new message that is taken.
        inertia: The weight of the message's last move.
        step_size: A factor on the variance 1/γ₁. Above 1 it shrinks more.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> A, x = torch.randn(60, 100), torch.eye(100)[:4].sum(0, keepdim=True)
        >>> found = unrolled.unroll(vamp(), depth=16)(unrolled.problems.Lasso(A, x @ A.T, 1.0))
        >>> bool((found - x).norm() < 1e-3)
        True
    """
    schedule = Schedule(step_size=step_size, inertia=inertia, relaxation=relaxation)
    return Layer(MessagePassing(), Inertia(), schedule)
