"""The papers' schedules that several families share."""

import torch

from unrolled._utils.checks import require_positive
from unrolled.accelerations import Inertia, Kim
from unrolled.core import Layer
from unrolled.schedules import (
    Power,
    RuleLike,
    Schedule,
    Vanishing,
    YosidaSchedule,
    as_rule,
    theorems,
)
from unrolled.schedules.theorems import largest_relaxation
from unrolled.steps import PrimalDual, Step


def with_kim_correction(step: Step, **sizes: RuleLike) -> Layer:
    # i/(i + 2) at i = k − 1
    schedule = Schedule(inertia=Vanishing(2, shift=1), correction=Vanishing(2, shift=1), **sizes)
    theorem = theorems.KIM_PRIMAL_DUAL if isinstance(step, PrimalDual) else theorems.KIM
    return Layer(step, Kim(), schedule.with_theorem(theorem))


def with_bot_csetnek_inertia(
    step: Step, step_size: RuleLike, inertia: RuleLike, relaxation: RuleLike | None
) -> Layer:
    if relaxation is None:
        limit = as_rule(inertia)(torch.tensor(1e7, dtype=torch.float64)).item()
        relaxation = 0.99 * largest_relaxation(limit)
    schedule = Schedule(step_size=step_size, inertia=inertia, relaxation=relaxation)
    return Layer(step, Inertia(), schedule.with_theorem(theorems.BOT_CSETNEK))


def yosida_schedule(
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
