"""Methods that take an explicit step in a smooth term, or in a cocoercive operator."""

from unrolled.accelerations import Averaged, HessianDamping, Inertia
from unrolled.algorithms._recipes import with_kim_correction
from unrolled.core import Layer
from unrolled.schedules import Nesterov, Power, RuleLike, Schedule, Vanishing, theorems
from unrolled.steps import Forward, ForwardBackward, Perturbation


def ista(relative_step: RuleLike = 1.0) -> Layer:
    """The proximal gradient method for min f(x) + g(x), with f smooth.

        xₖ₊₁ = prox of sg at xₖ − s∇f(xₖ)

    The values fall as 1/k. Choose it as the baseline; `fista` costs the same, and is faster.

    Args:
        relative_step: The step s as a share of 1/L, where L is the Lipschitz constant of the
            gradient. At most 1 converges.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(relative_step=relative_step)
    return Layer(ForwardBackward(), Inertia(), schedule.with_theorem(theorems.INERTIAL_GRADIENT))


def fista(relative_step: RuleLike = 1.0) -> Layer:
    """The proximal gradient method with Nesterov's inertia (Attouch 2018, slide 1g).

        y = xₖ + (tₖ₋₁ − 1)/tₖ·(xₖ − xₖ₋₁)
        xₖ₊₁ = prox of sg at y − s∇f(y)

    The values fall as 1/k². Choose it when f is smooth, and its prox would need a linear solve.

    Args:
        relative_step: The step s as a share of 1/L, where L is the Lipschitz constant of the
            gradient. At most 1 converges.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> b = torch.tensor([[3.0, -0.5]])
        >>> problem = unrolled.problems.Lasso(torch.eye(2), b, weight=1.0)
        >>> unrolled.solve(problem, fista()).x.abs()
        tensor([[2., 0.]])
    """
    return inertial_gradient(relative_step=relative_step, inertia=Nesterov(shift=-1))


def inertial_gradient(
    damping: float = 3.0,
    relative_step: RuleLike = 1.0,
    *,
    inertia: RuleLike | None = None,
    perturbation: Perturbation | None = None,
) -> Layer:
    """The proximal gradient method with vanishing damping (Attouch 2018, slides 1e and 1f).

        y = xₖ + (1 − α/k)(xₖ − xₖ₋₁)
        xₖ₊₁ = prox of sg at y − s∇f(y) + s·eₖ

    For α ≥ 3 the values fall as 1/k². Choose it over `fista` to set or learn the damping, or to
    study errors in the gradient (Annex 1).

    Args:
        damping: α. A larger one means less inertia, and less oscillation.
        relative_step: The step s as a share of 1/L, where L is the Lipschitz constant of the
            gradient. At most 1 converges.
        inertia: The weight of the last move, in place of 1 − α/k.
        perturbation: A map from k to the error eₖ, which is otherwise zero.

    Returns:
        One iteration, as a `Layer`.
    """
    rule = Vanishing(damping) if inertia is None else inertia
    schedule = Schedule(relative_step=relative_step, inertia=rule)
    step = ForwardBackward(perturbation)
    return Layer(step, Inertia(), schedule.with_theorem(theorems.INERTIAL_GRADIENT))


def tikhonov_gradient(
    damping: float = 1.0,
    relative_step: RuleLike = 0.5,
    tikhonov: float = 0.1,
    *,
    exponent: float = 0.6,
) -> Layer:
    """The inertial gradient method with a vanishing Tikhonov term (Attouch 2018, Annex 2).

        y = xₖ + (1 − α/k^q)(xₖ − xₖ₋₁)
        xₖ₊₁ = prox of sg at y − s∇f(y) − s·εₖ·y,   εₖ = ε/k^(1 − q)

    Its answer is the mean of the iterates with weights 1/k, which tends to the solution of least
    norm, though only as 1/log k. Choose it when there are many solutions and you want that one.

    Args:
        damping: α.
        relative_step: The step s as a share of 1/L, where L is the Lipschitz constant of the
            gradient. At most 1 converges.
        tikhonov: ε, the first weight of the Tikhonov term.
        exponent: q, which must lie between ½ and 1.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(
        relative_step=relative_step,
        inertia=Vanishing(damping, exponent),
        tikhonov=Power(tikhonov, exponent - 1),
        average_weight=Power(1.0, -1),
    )
    return Layer(ForwardBackward(), Averaged(Inertia()), schedule.with_theorem(theorems.TIKHONOV))


def hessian_damped_gradient(
    damping: float = 3.0, relative_step: RuleLike = 1.0, correction: RuleLike = 1.0
) -> Layer:
    """The inertial gradient method with Hessian-driven damping (Attouch 2018, Annex 4).

    With T one step of `ista`, and rₖ = xₖ − T(xₖ):

        y = xₖ + (1 − α/k)(xₖ − xₖ₋₁) − b(rₖ − rₖ₋₁) − (b/k)·rₖ₋₁
        xₖ₊₁ = T(y)

    Choose it when inertia oscillates on an ill-conditioned problem. Each iteration takes two
    gradients, and the slides prove no rate for this discrete form.

    Args:
        damping: α.
        relative_step: The step s as a share of 1/L, where L is the Lipschitz constant of the
            gradient. At most 1 converges.
        correction: b = β/√s, where β is the Hessian's coefficient. It must be below 2.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(
        relative_step=relative_step, inertia=Vanishing(damping), correction=correction
    )
    return Layer(ForwardBackward(), HessianDamping(), schedule.with_theorem(theorems.HESSIAN))


def forward(relative_step: RuleLike = 1.0) -> Layer:
    """The forward method for 0 ∈ M(x), with M β-cocoercive (Kim 2021, §7).

        xₖ₊₁ = xₖ − sM(xₖ)

    Choose it when M can be evaluated but has no cheap resolvent.

    Args:
        relative_step: The step s as a share of β. At most 1 converges.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(relative_step=relative_step)
    return Layer(Forward(), Inertia(), schedule.with_theorem(theorems.INERTIAL_GRADIENT))


def accelerated_forward(relative_step: RuleLike = 1.0) -> Layer:
    """Kim's accelerated forward method (Kim 2021, §7).

    It applies `accelerated_proximal_point` to one step of `forward`, so that after k iterations

        ‖sM(x)‖ ≤ R/k

    Choose it over `forward` when the worst case matters.

    Args:
        relative_step: The step s as a share of the cocoercivity β. At most 1 converges.

    Returns:
        One iteration, as a `Layer`.
    """
    return with_kim_correction(Forward(), relative_step=relative_step)
