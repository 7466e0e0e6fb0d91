"""The papers' methods by name. Each function returns one iteration, as a `Layer`.

A coefficient may be a number, a list of numbers or a `Rule`. Pass the layer to `solve`, or
to `unroll` to learn its coefficients. docs/algorithms.md compares them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled._utils.checks import require_count, require_positive
from unrolled.accelerations import (
    Averaged,
    FixedStep,
    Guler,
    HessianDamping,
    Inertia,
    Kim,
    OnlineInertia,
)
from unrolled.core import Layer
from unrolled.errors import InputError
from unrolled.schedules import (
    Nesterov,
    Power,
    RuleLike,
    Schedule,
    Table,
    Vanishing,
    YosidaSchedule,
    as_rule,
    largest_relaxation,
    theorems,
)
from unrolled.steps import (
    ADMM,
    Consensus,
    DouglasRachford,
    Forward,
    ForwardBackward,
    Linearised,
    Perturbation,
    PrimalDual,
    Proximal,
    Step,
    Sweep,
)

__all__ = [
    "accelerated_admm",
    "accelerated_douglas_rachford",
    "accelerated_forward",
    "accelerated_pdhg",
    "accelerated_proximal_method_of_multipliers",
    "accelerated_proximal_point",
    "admm",
    "consensus_admm",
    "douglas_rachford",
    "fista",
    "forward",
    "freed_admm",
    "freed_ip_admm",
    "general_proximal_point",
    "guler_first",
    "guler_second",
    "hessian_damped_gradient",
    "inertial_admm",
    "inertial_douglas_rachford",
    "inertial_gradient",
    "inertial_proximal_point",
    "ip_admm",
    "ista",
    "kim_coefficients",
    "linearised_admm",
    "pdhg",
    "pimm",
    "prox_admm",
    "proximal_method_of_multipliers",
    "proximal_point",
    "relaxed_admm",
    "relaxed_inertial_proximal_point",
    "ripa",
    "tikhonov_gradient",
]

# Attouch 2020, and Attouch and Peypouquet 2019


def ip_admm(
    damping: float = 10.0,
    step_size: float = 1.0,
    epsilon: float | None = None,
    *,
    index: RuleLike | None = None,
    penalty_cap: float | None = None,
    clamp: bool = True,
) -> Layer:
    """Inertial proximal ADMM (Attouch §5), with α = `damping`, s = `step_size`, λₖ = `index`.

    By default λₖ = (1 + ε)·s·k²/α², as printed. Under that rule it stalls short of the
    solution, so unroll it and do not solve with it; `penalty_cap` restores slow progress.
    """
    schedule = _yosida(damping, step_size, epsilon, index, clamp, penalty_cap)
    return Layer(Sweep(), Inertia(), schedule.with_theorem(theorems.IP_ADMM))


def freed_ip_admm(
    step_size: RuleLike = 1.0,
    proximal_weight: RuleLike = 0.0,
    inertia: RuleLike = 0.0,
    relaxation: RuleLike = 1.0,
    memory: RuleLike = 1.0,
) -> Layer:
    """ip-ADMM with a coefficient of its own for each job of λₖ + s, and a damped multiplier."""
    schedule = Schedule(
        step_size=step_size,
        proximal_weight=proximal_weight,
        inertia=inertia,
        relaxation=relaxation,
        memory=memory,
    )
    return Layer(Sweep(), Inertia(), schedule.with_theorem(theorems.PROXIMAL_ADMM))


def prox_admm(step_size: float = 1.0, proximal_weight: RuleLike | None = None) -> Layer:
    """Proximal ADMM (Attouch §2). The proximal weight is 1/`step_size` unless given."""
    require_positive(step_size, "step_size")
    weight = 1 / step_size if proximal_weight is None else proximal_weight
    schedule = Schedule(step_size=step_size, proximal_weight=weight)
    return Layer(Sweep(), Inertia(), schedule.with_theorem(theorems.PROXIMAL_ADMM))


def linearised_admm(
    step_size: RuleLike = 1.0,
    relative_step: RuleLike = 0.99,
    inertia: RuleLike = 0.0,
    relaxation: RuleLike = 1.0,
    extrapolation: RuleLike = 1.0,
    memory: RuleLike = 1.0,
) -> Layer:
    """Inertial ADMM with a linearised x-update, which needs no linear solve in A."""
    schedule = Schedule(
        step_size=step_size,
        relative_step=relative_step,
        inertia=inertia,
        relaxation=relaxation,
        extrapolation=extrapolation,
        memory=memory,
    )
    return Layer(Linearised(), Inertia(), schedule.with_theorem(theorems.PRIMAL_DUAL))


def ripa(
    damping: float = 10.0,
    step_size: float = 1.0,
    epsilon: float | None = None,
    *,
    index: RuleLike | None = None,
    perturbation: Perturbation | None = None,
    clamp: bool = True,
) -> Layer:
    """The regularised inertial proximal algorithm (Attouch §3.2).

    With a `perturbation` k ↦ eₖ it is the perturbed one (§3.3), and λₖ follows Theorem 3.5.
    """
    perturbed = perturbation is not None
    schedule = _yosida(damping, step_size, epsilon, index, clamp, perturbed=perturbed)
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
    """The proximal inertial method of multipliers (Attouch §4): RIPA on the Lagrangian."""
    schedule = _yosida(damping, step_size, epsilon, index, clamp)
    return Layer(Proximal(), Inertia(), schedule.with_theorem(theorems.PIMM))


def proximal_point(step_size: RuleLike = 1.0) -> Layer:
    """The proximal point method (Kim §2.2)."""
    schedule = Schedule(step_size=step_size)
    return Layer(Proximal(), Inertia(), schedule.with_theorem(theorems.RELAXED_INERTIAL))


def proximal_method_of_multipliers(step_size: RuleLike = 1.0) -> Layer:
    """Attouch (2.3), which is the proximal point method on a constrained problem."""
    return proximal_point(step_size)


def inertial_proximal_point(step_size: RuleLike = 1.0, inertia: RuleLike = 0.3) -> Layer:
    """The inertial proximal point method with the on-line rule (Attouch, Remark 3.1)."""
    schedule = Schedule(step_size=step_size, inertia=inertia)
    return Layer(Proximal(), OnlineInertia(), schedule.with_theorem(theorems.ONLINE_INERTIA))


# Attouch 2018


def relaxed_inertial_proximal_point(
    step_size: RuleLike = 1.0, inertia: RuleLike = 0.2, relaxation: RuleLike = 1.2
) -> Layer:
    """RIPA with general μₖ = `step_size`, αₖ = `inertia` and ρₖ = `relaxation` (slide 4a)."""
    schedule = Schedule(step_size=step_size, inertia=inertia, relaxation=relaxation)
    return Layer(Proximal(), Inertia(), schedule.with_theorem(theorems.RELAXED_INERTIAL))


def inertial_gradient(
    damping: float = 3.0,
    relative_step: RuleLike = 1.0,
    *,
    inertia: RuleLike | None = None,
    perturbation: Perturbation | None = None,
) -> Layer:
    """Inertial proximal gradient, with inertia 1 − α/k unless given (slides 1e, 1f, Annex 1)."""
    rule = Vanishing(damping) if inertia is None else inertia
    schedule = Schedule(relative_step=relative_step, inertia=rule)
    step = ForwardBackward(perturbation)
    return Layer(step, Inertia(), schedule.with_theorem(theorems.INERTIAL_GRADIENT))


def ista(relative_step: RuleLike = 1.0) -> Layer:
    """Proximal gradient with no inertia."""
    schedule = Schedule(relative_step=relative_step)
    return Layer(ForwardBackward(), Inertia(), schedule.with_theorem(theorems.INERTIAL_GRADIENT))


def fista(relative_step: RuleLike = 1.0) -> Layer:
    """Inertial proximal gradient with Nesterov's own sequence (slide 1g)."""
    return inertial_gradient(relative_step=relative_step, inertia=Nesterov(shift=-1))


def tikhonov_gradient(
    damping: float = 1.0,
    relative_step: RuleLike = 0.5,
    tikhonov: float = 0.1,
    *,
    exponent: float = 0.6,
) -> Layer:
    """Inertial proximal gradient whose weighted mean tends to the least-norm solution (Annex 2).

    With q = `exponent`, the inertia is 1 − α/k^q and εₖ = `tikhonov`/k^(1−q), so that the
    weights εₖ/tₖ₊₁ are asymptotically proportional to 1/k, which the mean uses.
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
    """Inertial proximal gradient with Hessian-driven damping β = `correction`·√s (Annex 4)."""
    schedule = Schedule(
        relative_step=relative_step, inertia=Vanishing(damping), correction=correction
    )
    return Layer(ForwardBackward(), HessianDamping(), schedule.with_theorem(theorems.HESSIAN))


# Boţ and Csetnek 2016. A relaxation of None means 99% of the largest that they admit.


def admm(step_size: RuleLike = 1.0) -> Layer:
    """Classical ADMM with penalty `step_size` (Remark 8)."""
    return Layer(
        ADMM(), Inertia(), Schedule(step_size=step_size).with_theorem(theorems.BOT_CSETNEK)
    )


def relaxed_admm(step_size: RuleLike = 1.0, relaxation: RuleLike = 1.8) -> Layer:
    """Over-relaxed ADMM (Remark 8)."""
    schedule = Schedule(step_size=step_size, relaxation=relaxation)
    return Layer(ADMM(), Inertia(), schedule.with_theorem(theorems.BOT_CSETNEK))


def inertial_admm(
    step_size: RuleLike = 1.0, inertia: RuleLike = 0.2, relaxation: RuleLike | None = None
) -> Layer:
    """Inertial ADMM (Algorithm 5)."""
    return _bot_csetnek(ADMM(), step_size, inertia, relaxation)


def freed_admm(
    step_size: RuleLike = 1.0,
    proximal_weight: RuleLike = 0.0,
    inertia: RuleLike = 0.0,
    relaxation: RuleLike = 1.5,
) -> Layer:
    """Inertial ADMM (Algorithm 5) with a proximal weight too: the freed parametrisation."""
    schedule = Schedule(
        step_size=step_size, proximal_weight=proximal_weight, inertia=inertia, relaxation=relaxation
    )
    return Layer(ADMM(), Inertia(), schedule.with_theorem(theorems.BOT_CSETNEK))


def consensus_admm(
    step_size: RuleLike = 1.0,
    inertia: RuleLike = 0.2,
    relaxation: RuleLike | None = None,
    *,
    swapped: bool = False,
) -> Layer:
    """Inertial ADMM for a finite sum: Algorithm 14, or Algorithm 17 if `swapped`."""
    return _bot_csetnek(Consensus(swapped), step_size, inertia, relaxation)


def inertial_douglas_rachford(
    step_size: RuleLike = 1.0, inertia: RuleLike = 0.2, relaxation: RuleLike | None = None
) -> Layer:
    """Inertial Douglas–Rachford splitting (Theorem 1)."""
    return _bot_csetnek(DouglasRachford(), step_size, inertia, relaxation)


def douglas_rachford(step_size: RuleLike = 1.0) -> Layer:
    """Douglas–Rachford splitting (Kim §6.3)."""
    schedule = Schedule(step_size=step_size)
    return Layer(DouglasRachford(), Inertia(), schedule.with_theorem(theorems.BOT_CSETNEK))


# Kim 2021


def guler_first(step_size: RuleLike = 1.0) -> Layer:
    """Güler's first method (§2.3). It can diverge unless the operator is a subdifferential."""
    schedule = Schedule(step_size=step_size, inertia=Nesterov())
    return Layer(Proximal(lagrangian=False), Guler(), schedule.with_theorem(theorems.GULER))


def guler_second(step_size: RuleLike = 1.0) -> Layer:
    """Güler's second method (§2.3), whose bound is half that of the first."""
    schedule = Schedule(step_size=step_size, inertia=Nesterov(), correction=Nesterov(less=0))
    return Layer(Proximal(lagrangian=False), Guler(), schedule.with_theorem(theorems.GULER))


def accelerated_proximal_point(step_size: RuleLike = 1.0) -> Layer:
    """Kim's method (§4); on a saddle function, his accelerated saddle-point method (§6.1)."""
    return _kim(Proximal(), step_size=step_size)


def accelerated_proximal_method_of_multipliers(step_size: RuleLike = 1.0) -> Layer:
    """Kim's method on the Lagrangian of a constrained problem (§6.1)."""
    return accelerated_proximal_point(step_size)


def general_proximal_point(
    h: Tensor | Sequence[Sequence[float]] | int = 10, step_size: RuleLike = 1.0
) -> Layer:
    """The fixed-step method with lower-triangular coefficients `h` (§2.4).

    A number stands for that many rows of (25). Past the last row it takes plain steps.
    """
    rows = kim_coefficients(h) if isinstance(h, int) else Table(h).table
    if rows.ndim != 2 or rows.shape[0] != rows.shape[1] or rows.triu(1).any():
        raise InputError("h must be a square, lower-triangular matrix")
    newest_first = [row.roll(-i - 1).flip(0) for i, row in enumerate(rows)]
    history = Table(torch.stack([*newest_first, torch.eye(len(rows), dtype=rows.dtype)[0]]))
    schedule = Schedule(step_size=step_size, history=history)
    return Layer(Proximal(), FixedStep(len(rows)), schedule.with_theorem(theorems.FIXED_STEP))


def kim_coefficients(rows: int) -> Tensor:
    """The matrix h of (25), with which the general method is the accelerated one."""
    require_count(rows, "rows")
    i = torch.arange(1, rows + 1, dtype=torch.float64)
    return (-2 * i / (i * (i + 1))[:, None]).tril(-1) + torch.diag(2 * i / (i + 1))


def pdhg(step_size: RuleLike = 1.0, relative_step: RuleLike = 0.99) -> Layer:
    """Primal-dual hybrid gradient (§6.2), with σ = `step_size` and τσ‖A‖² = `relative_step`."""
    schedule = Schedule(step_size=step_size, relative_step=relative_step)
    return Layer(PrimalDual(), Inertia(), schedule.with_theorem(theorems.PRIMAL_DUAL))


def accelerated_pdhg(step_size: RuleLike = 1.0, relative_step: RuleLike = 0.99) -> Layer:
    """Kim's accelerated PDHG (§6.2)."""
    return _kim(PrimalDual(), step_size=step_size, relative_step=relative_step)


def accelerated_douglas_rachford(step_size: RuleLike = 1.0) -> Layer:
    """Kim's accelerated Douglas–Rachford splitting (§6.3)."""
    return _kim(DouglasRachford(), step_size=step_size)


def accelerated_admm(step_size: RuleLike = 1.0) -> Layer:
    """Kim's accelerated ADMM (§6.4)."""
    return _kim(ADMM(), step_size=step_size)


def forward(relative_step: RuleLike = 1.0) -> Layer:
    """The forward method for a cocoercive operator (§7)."""
    schedule = Schedule(relative_step=relative_step)
    return Layer(Forward(), Inertia(), schedule.with_theorem(theorems.INERTIAL_GRADIENT))


def accelerated_forward(relative_step: RuleLike = 1.0) -> Layer:
    """Kim's accelerated forward method (§7)."""
    return _kim(Forward(), relative_step=relative_step)


def _kim(step: Step, **sizes: RuleLike) -> Layer:
    # i/(i + 2) at i = k − 1
    schedule = Schedule(inertia=Vanishing(2, shift=1), correction=Vanishing(2, shift=1), **sizes)
    return Layer(step, Kim(), schedule.with_theorem(theorems.KIM))


def _bot_csetnek(
    step: Step, step_size: RuleLike, inertia: RuleLike, relaxation: RuleLike | None
) -> Layer:
    if relaxation is None:
        limit = as_rule(inertia)(torch.tensor(1e7, dtype=torch.float64)).item()
        relaxation = 0.99 * largest_relaxation(limit)
    schedule = Schedule(step_size=step_size, inertia=inertia, relaxation=relaxation)
    return Layer(step, Inertia(), schedule.with_theorem(theorems.BOT_CSETNEK))


def _yosida(
    damping: float,
    s: float,
    epsilon: float | None,
    index: RuleLike | None,
    clamp: bool,
    cap: float | None = None,
    perturbed: bool = False,
) -> YosidaSchedule:
    inertia = Vanishing(damping, clamp=clamp)
    require_positive(s, "step_size")
    if epsilon is None:  # one more than the theorem's bound, as in the authors' own example
        epsilon = 1 + ((2 + s if perturbed else 2) / (damping - 2) if damping > 2 else 0)
    if index is None:
        factor = 2 * (1 + s / 2 + epsilon) if perturbed else 1 + epsilon
        index = Power(factor * s / damping**2, 2)
    return YosidaSchedule(inertia, s, index, cap)
