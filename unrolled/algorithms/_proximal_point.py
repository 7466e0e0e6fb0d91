"""Methods that take the resolvent of one monotone operator."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled._utils.checks import require_count
from unrolled.accelerations import FixedStep, Guler, Inertia, OnlineInertia
from unrolled.algorithms._recipes import with_kim_correction, yosida_schedule
from unrolled.core import Layer
from unrolled.errors import InputError
from unrolled.schedules import Nesterov, RuleLike, Schedule, Table, theorems
from unrolled.steps import Perturbation, Proximal


def proximal_point(step_size: RuleLike = 1.0) -> Layer:
    """The proximal point method for 0 ∈ M(x) (Kim 2021, §2.2).

        xₖ₊₁ = (I + λM)⁻¹(xₖ)

    Choose it when the resolvent is cheap and M is strongly monotone, where it converges linearly.

    Args:
        step_size: The resolvent's index λ. A larger one takes longer steps.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> rotation = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
        >>> problem = unrolled.problems.Inclusion(rotation, start=torch.ones(1, 2))
        >>> bool(unrolled.solve(problem, proximal_point()).x.norm() < 1e-3)
        True
    """
    schedule = Schedule(step_size=step_size)
    return Layer(Proximal(), Inertia(), schedule.with_theorem(theorems.RELAXED_INERTIAL))


def proximal_method_of_multipliers(step_size: RuleLike = 1.0) -> Layer:
    """`proximal_point` on the Lagrangian of a constrained problem (Attouch 2020, (2.3)).

        (x⁺, y⁺) = argmin L_λ(x, y, z) + (‖x − x_old‖² + ‖y − y_old‖²)/(2λ)
        z⁺ = z + λ(Ax⁺ − By⁺ − c)

    L_λ is the augmented Lagrangian. With two blocks the joint minimum takes an inner iteration, so
    choose it when there is only one, or to compare with the paper.

    Args:
        step_size: λ, which is both the penalty and the inverse of the proximal weight.

    Returns:
        One iteration, as a `Layer`.
    """
    return proximal_point(step_size)


def ripa(
    damping: float = 10.0,
    step_size: float = 1.0,
    epsilon: float | None = None,
    *,
    index: RuleLike | None = None,
    perturbation: Perturbation | None = None,
    clamp: bool = True,
) -> Layer:
    """The regularised inertial proximal algorithm for 0 ∈ M(x) (Attouch 2020, §3.2 and §3.3).

        y = xₖ + (1 − α/k)(xₖ − xₖ₋₁)
        xₖ₊₁ = λₖ/(λₖ + s)·y + s/(λₖ + s)·(I + (λₖ + s)M)⁻¹(y)

    Its speed ‖xₖ₊₁ − xₖ‖ falls as 1/k, and if M is a subdifferential the values fall as 1/k².
    Choose it when a resolvent of large index costs no more than any other.

    Args:
        damping: α. The inertia at iteration k is 1 − α/k, so a larger α means less of it. The
            theorem needs α > 2.
        step_size: s, the step of the underlying differential equation.
        epsilon: ε in the rule λₖ = (1 + ε)·s·k²/α². The theorem needs ε > 2/(α − 2); by default it
            is that bound plus 1.
        index: The Yosida index λₖ itself, in place of that rule.
        perturbation: A map from k to an error eₖ, which moves y by about s·eₖ. The default λₖ then
            follows Theorem 3.5.
        clamp: Whether to hold the inertia at zero while k < α. Without that, its negative values
            amplify errors.

    Returns:
        One iteration, as a `Layer`.
    """
    perturbed = perturbation is not None
    schedule = yosida_schedule(damping, step_size, epsilon, index, clamp, perturbed=perturbed)
    theorem = theorems.PERTURBED_RIPA if perturbed else theorems.RIPA
    return Layer(Proximal(), Inertia(perturbation), schedule.with_theorem(theorem))


def pimm(
    damping: float = 10.0,
    step_size: float = 1.0,
    epsilon: float | None = None,
    *,
    index: RuleLike | None = None,
    clamp: bool = True,
) -> Layer:
    """The proximal inertial method of multipliers (Attouch 2020, §4).

    It is `ripa` on the Lagrangian. With uₖ = (x, y, z), and T one step of
    `proximal_method_of_multipliers` with index λₖ + s:

        v = uₖ + (1 − α/k)(uₖ − uₖ₋₁)
        uₖ₊₁ = λₖ/(λₖ + s)·v + s/(λₖ + s)·T(v)

    It converges where `ip_admm` stalls, but each step takes an inner iteration. Choose it for small
    problems.

    Args:
        damping: α. The inertia at iteration k is 1 − α/k, so a larger α means less of it. The
            theorem needs α > 2.
        step_size: s, the step of the underlying differential equation.
        epsilon: ε in the rule λₖ = (1 + ε)·s·k²/α². The theorem needs ε > 2/(α − 2); by default it
            is that bound plus 1.
        index: The Yosida index λₖ itself, in place of that rule.
        clamp: Whether to hold the inertia at zero while k < α. Without that, its negative values
            amplify errors.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = yosida_schedule(damping, step_size, epsilon, index, clamp)
    return Layer(Proximal(), Inertia(), schedule.with_theorem(theorems.PIMM))


def relaxed_inertial_proximal_point(
    step_size: RuleLike = 1.0, inertia: RuleLike = 0.2, relaxation: RuleLike = 1.2
) -> Layer:
    """The proximal point method with any inertia and relaxation (Attouch 2018, slide 4a).

        y = xₖ + αₖ(xₖ − xₖ₋₁)
        xₖ₊₁ = y + ρₖ((I + μₖM)⁻¹(y) − y)

    Choose it to set the three sequences yourself. `layer.schedule.check()` says whether they lie in
    one of the four regimes that converge.

    Args:
        step_size: The resolvent's index μₖ.
        inertia: αₖ, the weight of the last move.
        relaxation: ρₖ, the share of the step that is taken.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(step_size=step_size, inertia=inertia, relaxation=relaxation)
    return Layer(Proximal(), Inertia(), schedule.with_theorem(theorems.RELAXED_INERTIAL))


def inertial_proximal_point(step_size: RuleLike = 1.0, inertia: RuleLike = 0.3) -> Layer:
    """The inertial proximal point method, kept safe as it runs (Attouch 2020, Remark 3.1).

        αₖ = min(inertia, 1/(k‖xₖ − xₖ₋₁‖)²)
        xₖ₊₁ = (I + λM)⁻¹(xₖ + αₖ(xₖ − xₖ₋₁))

    Choose it to use more inertia than a fixed rule allows, and still converge.

    Args:
        step_size: The resolvent's index λ. A larger one takes longer steps.
        inertia: The most that αₖ may be. It must be below 1.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(step_size=step_size, inertia=inertia)
    return Layer(Proximal(), OnlineInertia(), schedule.with_theorem(theorems.ONLINE_INERTIA))


def accelerated_proximal_point(step_size: RuleLike = 1.0) -> Layer:
    """Kim's accelerated proximal point method for 0 ∈ M(x) (Kim 2021, §4).

        xᵢ₊₁ = (I + λM)⁻¹(yᵢ)
        yᵢ₊₁ = xᵢ₊₁ + i/(i + 2)·(xᵢ₊₁ − xᵢ) − i/(i + 2)·(xᵢ − yᵢ₋₁)

    It guarantees ‖xᵢ − yᵢ₋₁‖ ≤ R/i for every maximally monotone M. Choose it when M is mostly a
    rotation, as for saddle functions (§6.1). Restart it if M is strongly monotone.

    Args:
        step_size: The resolvent's index λ. A larger one takes longer steps.

    Returns:
        One iteration, as a `Layer`.
    """
    return with_kim_correction(Proximal(), step_size=step_size)


def accelerated_proximal_method_of_multipliers(step_size: RuleLike = 1.0) -> Layer:
    """Kim's method on the Lagrangian of a constrained problem (Kim 2021, §6.1).

    It applies `accelerated_proximal_point` to `proximal_method_of_multipliers`, so that

        ‖fixed-point residual‖ ≤ R/k

    Choose it where you would that method, and the worst case matters.

    Args:
        step_size: λ, which is both the penalty and the inverse of the proximal weight.

    Returns:
        One iteration, as a `Layer`.
    """
    return accelerated_proximal_point(step_size)


def general_proximal_point(
    h: Tensor | Sequence[Sequence[float]] | int = 10, step_size: RuleLike = 1.0
) -> Layer:
    """The proximal point method with a weight on every earlier residual (Kim 2021, §2.4).

        xᵢ₊₁ = (I + λM)⁻¹(yᵢ)
        yᵢ₊₁ = yᵢ + Σⱼ hᵢⱼ(xⱼ₊₁ − yⱼ)

    Choose it to learn every hᵢⱼ; `worst_case.residual_bound` then bounds the result. Past the last
    row of h it takes plain proximal steps.

    Args:
        h: A square, lower-triangular matrix. A number stands for `kim_coefficients` of that many
            rows.
        step_size: The resolvent's index λ. A larger one takes longer steps.

    Returns:
        One iteration, as a `Layer`.
    """
    rows = kim_coefficients(h) if isinstance(h, int) else Table(h).table
    if rows.ndim != 2 or rows.shape[0] != rows.shape[1] or rows.triu(1).any():
        raise InputError("h must be a square, lower-triangular matrix")
    newest_first = [row.roll(-i - 1).flip(0) for i, row in enumerate(rows)]
    history = Table(torch.stack([*newest_first, torch.eye(len(rows), dtype=rows.dtype)[0]]))
    schedule = Schedule(step_size=step_size, history=history)
    return Layer(Proximal(), FixedStep(len(rows)), schedule.with_theorem(theorems.FIXED_STEP))


def kim_coefficients(rows: int) -> Tensor:
    """The h with which `general_proximal_point` is Kim's accelerated method (Kim 2021, (25)).

        hᵢᵢ = 2i/(i + 1),   hᵢⱼ = −2j/(i(i + 1)) for j < i

    Use it as a start for your own coefficients.

    Args:
        rows: The number of iterations that it covers.

    Returns:
        A lower-triangular float64 matrix, (rows, rows).
    """
    require_count(rows, "rows")
    i = torch.arange(1, rows + 1, dtype=torch.float64)
    return (-2 * i / (i * (i + 1))[:, None]).tril(-1) + torch.diag(2 * i / (i + 1))


def guler_first(step_size: RuleLike = 1.0) -> Layer:
    """Güler's first method for minimising one function f (Kim 2021, §2.3).

    With Nesterov's sequence tᵢ:

        xᵢ₊₁ = prox of λf at yᵢ
        yᵢ₊₁ = xᵢ₊₁ + (tᵢ − 1)/tᵢ₊₁·(xᵢ₊₁ − xᵢ)

    The values fall as 1/i². Choose it when the whole objective has a prox. On a monotone operator
    that is not a subdifferential it can diverge.

    Args:
        step_size: The resolvent's index λ. A larger one takes longer steps.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(step_size=step_size, inertia=Nesterov())
    return Layer(Proximal(lagrangian=False), Guler(), schedule.with_theorem(theorems.GULER))


def guler_second(step_size: RuleLike = 1.0) -> Layer:
    """Güler's second method for minimising one function f (Kim 2021, §2.3).

        xᵢ₊₁ = prox of λf at yᵢ
        yᵢ₊₁ = xᵢ₊₁ + (tᵢ − 1)/tᵢ₊₁·(xᵢ₊₁ − xᵢ) + tᵢ/tᵢ₊₁·(xᵢ₊₁ − yᵢ)

    Choose it over `guler_first` for its bound on the values, which is half as large.

    Args:
        step_size: The resolvent's index λ. A larger one takes longer steps.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(step_size=step_size, inertia=Nesterov(), correction=Nesterov(less=0))
    return Layer(Proximal(lagrangian=False), Guler(), schedule.with_theorem(theorems.GULER))
