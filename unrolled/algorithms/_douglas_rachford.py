"""Douglas–Rachford splitting, for a sum of two operators that each have a resolvent."""

from unrolled.accelerations import Inertia
from unrolled.algorithms._recipes import with_bot_csetnek_inertia, with_kim_correction
from unrolled.core import Layer
from unrolled.schedules import RuleLike, Schedule, theorems
from unrolled.steps import DouglasRachford


def douglas_rachford(step_size: RuleLike = 1.0) -> Layer:
    """Douglas–Rachford splitting for 0 ∈ M₁(x) + M₂(x) (Kim 2021, §6.3).

    With J₁ and J₂ the two resolvents of index λ:

        x = J₂(w)
        w⁺ = w + J₁(2x − w) − x

    Choose it when both resolvents are cheap and neither term is smooth.

    Args:
        step_size: λ. Any positive value converges, but the speed depends on it.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> from unrolled.functions import Box, LeastSquares
        >>> b = torch.tensor([[2.0, 0.5]])
        >>> problem = unrolled.problems.SumInclusion(LeastSquares(b), Box(0.0, 1.0), start=b)
        >>> unrolled.solve(problem, douglas_rachford()).x.round(decimals=2)
        tensor([[1.0000, 0.5000]])
    """
    schedule = Schedule(step_size=step_size)
    return Layer(DouglasRachford(), Inertia(), schedule.with_theorem(theorems.BOT_CSETNEK))


def inertial_douglas_rachford(
    step_size: RuleLike = 1.0, inertia: RuleLike = 0.2, relaxation: RuleLike | None = None
) -> Layer:
    """Inertial Douglas–Rachford splitting (Boţ and Csetnek 2016, Theorem 1).

    With T one iteration of `douglas_rachford`:

        u = wₖ + αₖ(wₖ − wₖ₋₁)
        wₖ₊₁ = u + λₖ(T(u) − u)

    Choose it to add inertia or relaxation to that method, and keep a proof of convergence.

    Args:
        step_size: The index of both resolvents.
        inertia: αₖ, the weight of the last move. It must not decrease, and must stay below 1.
        relaxation: λₖ, the share of the step that is taken. It must stay below
            `largest_relaxation(inertia)`; by default it is 99% of that.

    Returns:
        One iteration, as a `Layer`.
    """
    return with_bot_csetnek_inertia(DouglasRachford(), step_size, inertia, relaxation)


def accelerated_douglas_rachford(step_size: RuleLike = 1.0) -> Layer:
    """Kim's accelerated Douglas–Rachford splitting (Kim 2021, §6.3).

    It applies `accelerated_proximal_point` to one iteration of `douglas_rachford`, so that

        ‖fixed-point residual‖ ≤ R/k

    Choose it when the worst case matters.

    Args:
        step_size: The index of both resolvents.

    Returns:
        One iteration, as a `Layer`.
    """
    return with_kim_correction(DouglasRachford(), step_size=step_size)
