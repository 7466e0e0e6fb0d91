"""The conditions that the papers' convergence theorems put on a schedule.

Asymptotic conditions are read off the rules far out in k, so they serve any `Rule`.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.schedules._schedule import Theorem, Values

_FAR = (1e7, 2e7)
_EARLY = range(1, 1001)
_SLACK = 1e-4  # covers reading a limit at a finite k


def largest_relaxation(inertia: float) -> float:
    """The limit on the relaxation under which inertial ADMM converges with this inertia.

    With α the inertia, Boţ and Csetnek's condition (10) admits any relaxation below

        max over δ of  2((1 − α²)δ − α²(1 + α)) / (δ(1 + α(1 + α) + αδ))

    Use it to pick a relaxation for `inertial_admm`, and stay strictly below it.

    Args:
        inertia: α, from 0 up to but not including 1.

    Returns:
        The limit, which is 2 with no inertia.
    """
    if not 0 <= inertia < 1:
        raise InputError(f"inertia must lie in [0, 1), not {inertia!r}")
    if inertia == 0:
        return 2.0
    a = inertia
    slope, intercept, floor = 1 - a * a, a * a * (1 + a), 1 + a * (1 + a)
    delta = (intercept + math.sqrt(intercept**2 + slope * intercept * floor / a)) / slope
    return 2 * (slope * delta - intercept) / (delta * (floor + a * delta))


def _power_law(values: Tensor) -> tuple[float, float]:
    """(scale, exponent) of a sequence scale·k^exponent, from its values at _FAR."""
    near, far = values.tolist()
    if near <= 0 or far <= 0:
        return 0.0, 0.0
    exponent = round(math.log2(far / near), 4)
    return near / _FAR[0] ** exponent, exponent


def _is(value: float, expected: float) -> bool:
    return abs(value - expected) <= _SLACK


def _above(value: float, bound: float) -> bool:
    return value > bound + _SLACK * abs(bound)


def _constant(values: Values, name: str) -> bool:
    sequence = values(name, [*_EARLY, *_FAR])
    return bool((sequence == sequence[0]).all())


def _settles(values: Values, name: str) -> bool:
    return _power_law(values(name, _FAR))[1] == 0


def _limit(values: Values, name: str) -> float:
    return values(name, _FAR)[-1].item()


def _ripa(values: Values, perturbed: bool = False) -> Mapping[str, bool]:
    alpha, decay = _power_law(1 - values("inertia", _FAR))
    scale, growth = _power_law(values("index", _FAR))
    s = _limit(values, "step_size")
    conditions = {
        "inertia 1 − α/k with α > 2": decay == -1 and _above(alpha, 2),
        "a constant step size s": _settles(values, "step_size"),
        "an index λₖ that grows as k²": growth == 2,
    }
    if all(conditions.values()):
        if perturbed:
            epsilon, bound = scale * alpha**2 / (2 * s) - 1 - s / 2, (2 + s) / (alpha - 2)
            conditions["ε > (2 + s)/(α − 2)"] = _above(epsilon, bound)
        else:
            conditions["ε > 2/(α − 2)"] = _above(scale * alpha**2 / s - 1, 2 / (alpha - 2))
    return conditions


def _relaxed_inertial(values: Values) -> Mapping[str, bool]:
    alpha, decay = _power_law(1 - values("inertia", _FAR))
    beta, fall = _power_law(values("relaxation", _FAR))
    q, r = -decay, -fall
    conditions = {
        "an index bounded away from zero": _power_law(values("step_size", _FAR))[1] >= 0,
        "inertia in [0, 1), constant or 1 − α/k^q with q ≤ 1": 0 <= q <= 1
        and alpha > 0
        and _limit(values, "inertia") >= 0,
    }
    if q == 0:
        a = 1 - alpha
        bound = 2 * (1 - a) ** 2 / (2 * a * a - a + 1)
        conditions[f"a constant relaxation below {bound:.4g}"] = r == 0 and beta < bound
    elif q == 1:
        conditions["α > 2"] = _above(alpha, 2)
        conditions["relaxation β/k² with β < α(α − 2)"] = r == 2 and _above(
            alpha * (alpha - 2), beta
        )
    elif _is(r, 2 * q):
        conditions["relaxation β/k^2q with β < α²"] = _above(alpha**2, beta)
    else:
        conditions["relaxation β/k^r with 2q ≤ r ≤ q + 1"] = 2 * q < r <= q + 1 + _SLACK
    return conditions


def _bounded_inertia(values: Values) -> Mapping[str, bool]:
    alpha, decay = _power_law(1 - values("inertia", _FAR))
    return {
        "inertia bounded in [0, 1)": decay == 0 and 0 < alpha <= 1,
        "an index bounded away from zero": _power_law(values("step_size", _FAR))[1] >= 0,
    }


def _bot_csetnek(values: Values) -> Mapping[str, bool]:
    inertia = values("inertia", [*_EARLY, *_FAR])
    relaxation = values("relaxation", [*_EARLY, *_FAR])
    conditions = {
        "a constant penalty": _settles(values, "step_size"),
        "non-decreasing inertia": bool((inertia.diff() >= 0).all()),
        "inertia bounded in [0, 1)": bool(inertia.min() >= 0)
        and _bounded_inertia(values)["inertia bounded in [0, 1)"],
        "relaxation bounded away from zero": _power_law(relaxation[-2:])[1] >= 0,
    }
    if conditions["inertia bounded in [0, 1)"]:
        bound = largest_relaxation(min(inertia.max().item(), 1 - 1e-12))
        conditions[f"relaxation below {bound:.4g}, by (10)"] = relaxation.max().item() < bound
    return conditions


def _proximal_admm(values: Values) -> Mapping[str, bool]:
    return {
        "a constant penalty": _settles(values, "step_size"),
        "a constant proximal weight": _settles(values, "proximal_weight"),
        "no inertia": _limit(values, "inertia") == 0,
        "a relaxation of at most 1": 0 < _limit(values, "relaxation") <= 1,
        "an undamped multiplier": _limit(values, "memory") == 1,
    }


def _short_step(values: Values) -> Mapping[str, bool]:
    return {
        "a constant step of at most 1/L": _settles(values, "relative_step")
        and _limit(values, "relative_step") <= 1
    }


def _primal_dual(values: Values) -> Mapping[str, bool]:
    return {
        **_relaxed_inertial(values),
        "a constant penalty": _settles(values, "step_size"),
        "τσ‖A‖² < 1": _settles(values, "relative_step") and _limit(values, "relative_step") < 1,
        "an extrapolation of 1": _limit(values, "extrapolation") == 1,
        "an undamped multiplier": _limit(values, "memory") == 1,
    }


def _inertial_gradient(values: Values) -> Mapping[str, bool]:
    alpha, decay = _power_law(1 - values("inertia", _FAR))
    fast_enough = alpha > 0 and (-1 < decay <= 0 or (decay == -1 and alpha >= 3 - _SLACK))
    return {**_short_step(values), "(K₁): inertia at most 1 − 3/k": fast_enough}


def _tikhonov(values: Values) -> Mapping[str, bool]:
    q = -_power_law(1 - values("inertia", _FAR))[1]
    decay = _power_law(values("tikhonov", _FAR))[1]
    return {
        **_inertial_gradient(values),
        "Σ 1/tₖ² finite": q > 0.5,
        "εₖ decreasing to zero": decay < 0 and bool((values("tikhonov", _EARLY).diff() <= 0).all()),
        "Σ εₖ/tₖ₊₁ infinite": q - decay <= 1 + _SLACK,
    }


def _hessian(values: Values) -> Mapping[str, bool]:
    return {**_inertial_gradient(values), "β < 2√s": 0 <= _limit(values, "correction") < 2}


def _follows(values: Values, name: str, expected: Tensor) -> bool:
    return torch.allclose(values(name, _EARLY).cpu(), expected, atol=1e-6)


def _kim(values: Values) -> Mapping[str, bool]:
    k = torch.tensor(_EARLY, dtype=torch.float64)
    return {
        "inertia i/(i + 2)": _follows(values, "inertia", (k - 1) / (k + 1)),
        "correction i/(i + 2)": _follows(values, "correction", (k - 1) / (k + 1)),
        "a constant step size": _constant(values, "step_size"),
        "a relative step of at most 1": _constant(values, "relative_step")
        and _limit(values, "relative_step") <= 1,
    }


def _kim_primal_dual(values: Values) -> Mapping[str, bool]:
    return {**_kim(values), "τσ‖A‖² < 1": _limit(values, "relative_step") < 1}


def _guler(values: Values) -> Mapping[str, bool]:
    alpha, decay = _power_law(1 - values("inertia", _FAR))
    return {
        "Nesterov's inertia": decay == -1 and _is(alpha, 3),
        "a correction of 0 or tᵢ/tᵢ₊₁": _limit(values, "correction") == 0
        or _is(_limit(values, "correction"), 1),
        "a constant step size": _constant(values, "step_size"),
    }


def _fixed_step(values: Values) -> Mapping[str, bool]:
    last = values("history", _FAR)[-1]
    return {
        "a constant step size": _constant(values, "step_size"),
        "relaxed proximal steps once the table ends": bool(0 < last[0] < 2 and not last[1:].any()),
    }


def _perturbed_ripa(values: Values) -> Mapping[str, bool]:
    return _ripa(values, perturbed=True)


RIPA = Theorem("Attouch 2020, Theorem 3.3", _ripa)
PERTURBED_RIPA = Theorem("Attouch 2020, Theorem 3.5", _perturbed_ripa)
PIMM = Theorem("Attouch 2020, Theorem 4.1", _ripa)
IP_ADMM = Theorem("Attouch 2020, Theorem 4.1 (proved for PIMM; open for ip-ADMM)", _ripa)
PROXIMAL_ADMM = Theorem("Attouch 2020, Theorem 2.1", _proximal_admm)
ONLINE_INERTIA = Theorem("Attouch 2020, Remark 3.1", _bounded_inertia)
RELAXED_INERTIAL = Theorem("Attouch 2018, slide 4d", _relaxed_inertial)
PRIMAL_DUAL = Theorem("Attouch 2018, slide 4d, in the metric of Kim 2021, (41)", _primal_dual)
INERTIAL_GRADIENT = Theorem("Attouch 2018, slide 1f", _inertial_gradient)
TIKHONOV = Theorem("Attouch 2018, Annex 2", _tikhonov)
HESSIAN = Theorem("the discretised system of Attouch 2018, Annex 4", _hessian)
BOT_CSETNEK = Theorem("Boţ and Csetnek 2016, Theorems 1 and 9", _bot_csetnek)
KIM = Theorem("Kim 2021, Theorem 4.1", _kim)
KIM_PRIMAL_DUAL = Theorem("Kim 2021, Theorem 4.1 in the metric of (41)", _kim_primal_dual)
GULER = Theorem("Kim 2021, (15) and (16)", _guler)
FIXED_STEP = Theorem("Kim 2021, §2.2, after a finite prefix", _fixed_step)
