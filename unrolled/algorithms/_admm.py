"""ADMM and its inertial variants, which solve a subproblem in each block."""

from unrolled._utils.checks import require_positive
from unrolled.accelerations import Anderson, Inertia
from unrolled.algorithms._recipes import (
    with_bot_csetnek_inertia,
    with_kim_correction,
    yosida_schedule,
)
from unrolled.core import Layer
from unrolled.schedules import RuleLike, Schedule, theorems
from unrolled.steps import ADMM, Consensus, ProximalADMM


def admm(step_size: RuleLike = 1.0) -> Layer:
    """Classical ADMM (Boţ and Csetnek 2016, Remark 8).

    For the problem min f(x) + g(y) subject to Ax − By = c:

        x⁺ = argmin f(x) + ⟨z, Ax⟩ + (ρ/2)‖Ax − By − c‖²
        y⁺ = argmin g(y) − ⟨z, By⟩ + (ρ/2)‖Ax⁺ − By − c‖²
        z⁺ = z + ρ(Ax⁺ − By⁺ − c)

    Choose it as the baseline. `relaxed_admm` costs the same, and mostly needs fewer iterations.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> b = torch.tensor([[3.0, -0.5]])
        >>> problem = unrolled.problems.Lasso(torch.eye(2), b, weight=1.0)
        >>> unrolled.solve(problem, admm(), tol=1e-6).x.round(decimals=2).abs()
        tensor([[2., 0.]])
    """
    return Layer(
        ADMM(), Inertia(), Schedule(step_size=step_size).with_theorem(theorems.BOT_CSETNEK)
    )


def relaxed_admm(step_size: RuleLike = 1.0, relaxation: RuleLike = 1.8) -> Layer:
    """Over-relaxed ADMM (Boţ and Csetnek 2016, Remark 8).

    With T one iteration of `admm`, as a map on w = z + ρ(Ax − c):

        w⁺ = w + λ(T(w) − w)

    Choose it to solve a constrained problem to a tolerance.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.
        relaxation: λ, between 0 and 2. A value of 1 gives `admm`, and larger ones are mostly
            faster.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(step_size=step_size, relaxation=relaxation)
    return Layer(ADMM(), Inertia(), schedule.with_theorem(theorems.BOT_CSETNEK))


def inertial_admm(
    step_size: RuleLike = 1.0, inertia: RuleLike = 0.2, relaxation: RuleLike | None = None
) -> Layer:
    """Inertial ADMM (Boţ and Csetnek 2016, Algorithm 5).

    With T one iteration of `admm`, as a map on w = z + ρ(Ax − c):

        u = wₖ + αₖ(wₖ − wₖ₋₁)
        wₖ₊₁ = u + λₖ(T(u) − u)

    Choose it when you want inertia together with a proof of convergence.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.
        inertia: αₖ, the weight of the last move. It must not decrease, and must stay below 1.
        relaxation: λₖ, the share of the step that is taken. It must stay below
            `largest_relaxation(inertia)`; by default it is 99% of that.

    Returns:
        One iteration, as a `Layer`.
    """
    return with_bot_csetnek_inertia(ADMM(), step_size, inertia, relaxation)


def freed_admm(
    step_size: RuleLike = 1.0,
    proximal_weight: RuleLike = 0.0,
    inertia: RuleLike = 0.0,
    relaxation: RuleLike = 1.5,
) -> Layer:
    """`inertial_admm` with a proximal term as well, so that training has more to adjust.

    The x-update also pays for moving away from its last value:

        x⁺ = argmin f(x) + ⟨z, Ax⟩ + (ρ/2)‖Ax − By − c‖² + (μ/2)‖x − x_old‖²

    Choose it for unrolling. The convergence proof covers only μ = 0.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.
        proximal_weight: μ.
        inertia: αₖ, the weight of the last move. It must not decrease, and must stay below 1.
        relaxation: λₖ, the share of the step that is taken, between 0 and 2.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(
        step_size=step_size, proximal_weight=proximal_weight, inertia=inertia, relaxation=relaxation
    )
    return Layer(ADMM(), Inertia(), schedule.with_theorem(theorems.BOT_CSETNEK))


def anderson_admm(
    step_size: RuleLike = 1.0, relaxation: RuleLike = 1.5, *, window: int = 10
) -> Layer:
    """`relaxed_admm` with Anderson's acceleration, for unrolling.

    With T one step of ADMM, and weights a that each sample finds from its last residuals:

        uₖ₊₁ = Σⱼ aⱼ·(uⱼ + λₖ(T(uⱼ) − uⱼ))

    Choose it to train on small problems, where it often ends nearest to the solution. A layer
    costs about twice as much. It has no safeguard and so no guarantee: to run to a tolerance, build
    a `Layer` with `Anderson()`.

    Args:
        step_size: The penalty ρ.
        relaxation: λₖ, the share of the step that is taken.
        window: How many earlier results it combines with the newest.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(step_size=step_size, relaxation=relaxation)
    return Layer(ADMM(), Anderson(window, safeguard=False), schedule)


def consensus_admm(
    step_size: RuleLike = 1.0,
    inertia: RuleLike = 0.2,
    relaxation: RuleLike | None = None,
    *,
    swapped: bool = False,
) -> Layer:
    """Inertial ADMM for a sum of many functions (Boţ and Csetnek 2016, Algorithms 14 and 17).

    Each term gets its own copy of the variable, and `inertial_admm` solves

        minimise Σᵢ fᵢ(xᵢ)  subject to  x₁ = x₂ = … = xₘ

    Choose it for a `FiniteSum`, where each term has a cheap prox but their sum has none.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.
        inertia: αₖ, the weight of the last move. It must not decrease, and must stay below 1.
        relaxation: λₖ, the share of the step that is taken. It must stay below
            `largest_relaxation(inertia)`; by default it is 99% of that.
        swapped: Whether the copies are averaged before the proxes (Algorithm 17), rather than after
            them (Algorithm 14).

    Returns:
        One iteration, as a `Layer`.
    """
    return with_bot_csetnek_inertia(Consensus(swapped), step_size, inertia, relaxation)


def accelerated_admm(step_size: RuleLike = 1.0) -> Layer:
    """Kim's accelerated ADMM (Kim 2021, §6.4).

    It applies `accelerated_proximal_point` to one iteration of `admm`, so that after k iterations

        ‖fixed-point residual‖ ≤ R/k

    Choose it when the worst case matters. On most problems it needs restarts to keep up with
    `admm`.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.

    Returns:
        One iteration, as a `Layer`.
    """
    return with_kim_correction(ADMM(), step_size=step_size)


def prox_admm(step_size: float = 1.0, proximal_weight: RuleLike | None = None) -> Layer:
    """Proximal ADMM (Attouch 2020, §2).

    Each block also pays for moving away from its last value:

        x⁺ = argmin f(x) + ⟨z, Ax⟩ + (ρ/2)‖Ax − By − c‖² + (μ/2)‖x − x_old‖²
        y⁺ = argmin g(y) − ⟨z, By⟩ + (ρ/2)‖Ax⁺ − By − c‖² + (μ/2)‖y − y_old‖²
        z⁺ = z + ρ(Ax⁺ − By⁺ − c)

    Choose it when A or B has a null space, where the subproblems of `admm` have no single solution.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.
        proximal_weight: μ. By default it is 1/ρ, as in the paper.

    Returns:
        One iteration, as a `Layer`.
    """
    require_positive(step_size, "step_size")
    weight = 1 / step_size if proximal_weight is None else proximal_weight
    schedule = Schedule(step_size=step_size, proximal_weight=weight)
    return Layer(ProximalADMM(), Inertia(), schedule.with_theorem(theorems.PROXIMAL_ADMM))


def ip_admm(
    damping: float = 10.0,
    step_size: float = 1.0,
    epsilon: float | None = None,
    *,
    index: RuleLike | None = None,
    penalty_cap: float | None = None,
    clamp: bool = True,
) -> Layer:
    """Inertial proximal ADMM (Attouch 2020, §5).

    Let uₖ = (x, y, z), and let T be one sweep of `prox_admm` with ρ = λₖ + s and μ = 1/ρ:

        v = uₖ + (1 − α/k)(uₖ − uₖ₋₁)
        uₖ₊₁ = λₖ/(λₖ + s)·v + s/(λₖ + s)·T(v)

    Under the paper's schedule it stalls short of the solution, so choose it to unroll and train. To
    solve to a tolerance, use `relaxed_admm`.

    Args:
        damping: α. The inertia at iteration k is 1 − α/k, so a larger α means less of it. The
            theorem needs α > 2.
        step_size: s, the step of the underlying differential equation.
        epsilon: ε in the rule λₖ = (1 + ε)·s·k²/α². The theorem needs ε > 2/(α − 2); by default it
            is that bound plus 1.
        index: The Yosida index λₖ itself, in place of that rule.
        penalty_cap: An upper limit on ρ within the sweep, which restores slow progress.
        clamp: Whether to hold the inertia at zero while k < α. Without that, its negative values
            amplify errors.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> network = unrolled.unroll(ip_admm(), depth=10)
        >>> sum(parameter.numel() for parameter in network.parameters())  # α, s and λₖ
        30
    """
    schedule = yosida_schedule(damping, step_size, epsilon, index, clamp, penalty_cap)
    return Layer(ProximalADMM(), Inertia(), schedule.with_theorem(theorems.IP_ADMM))


def freed_ip_admm(
    step_size: RuleLike = 1.0,
    proximal_weight: RuleLike = 0.0,
    inertia: RuleLike = 0.0,
    relaxation: RuleLike = 1.0,
    memory: RuleLike = 1.0,
) -> Layer:
    """`ip_admm` with a separate coefficient for each job that λₖ + s does there.

    Let uₖ = (x, y, z), and let T be one sweep of `prox_admm`:

        v = uₖ + αₖ(uₖ − uₖ₋₁)
        uₖ₊₁ = v + λₖ(T(v) − v)

    Choose it for unrolling, as it learns better than the paper's parametrisation. At its defaults
    it is classical ADMM.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.
        proximal_weight: μ, the weight of the term that holds each block near its last value.
        inertia: αₖ, the weight of the last move.
        relaxation: λₖ, the share of the step that is taken.
        memory: The share of the multiplier that is carried into the next iteration. Only 1
            converges to the solution.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(
        step_size=step_size,
        proximal_weight=proximal_weight,
        inertia=inertia,
        relaxation=relaxation,
        memory=memory,
    )
    return Layer(ProximalADMM(), Inertia(), schedule.with_theorem(theorems.PROXIMAL_ADMM))
