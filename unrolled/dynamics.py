"""The continuous systems behind the algorithms (Attouch and Peypouquet 2019, §2 and §6).

Use them to see what an algorithm does as its step tends to zero. SciPy integrates on the CPU, in
float64, with no gradients.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from unrolled._utils.checks import require_data, require_positive
from unrolled.errors import DivergenceError, InputError
from unrolled.functions import Function
from unrolled.monotone import Monotone
from unrolled.problems import as_monotone

__all__ = ["flow", "heavy_ball", "vanishing_damping", "yosida_regularised"]

OperatorLike = Monotone | Function | Tensor
Index = float | Callable[[float], float] | None
Times = Sequence[float] | Tensor
_Field = Callable[[float, Tensor], Tensor]


def flow(
    operator: OperatorLike, start: Tensor, times: Times, *, index: Index = None, tol: float = 1e-10
) -> Tensor:
    """Integrate the first-order flow, of which the proximal point method is a discretisation.

        ẋ + M(x) = 0

    Args:
        operator: M. A function stands for its gradient, and a tensor for a matrix.
        start: The batch of starting points, in float64 on the CPU.
        times: Increasing times, of which the first is that of `start`.
        index: A number, or a function of time. M is then replaced by its Yosida approximation of
            that index.
        tol: The integrator's relative tolerance.

    Returns:
        The positions at all of `times`, stacked along a new first dimension.

    Example:
        >>> start = torch.ones(1, 1, dtype=torch.float64)
        >>> round(flow(torch.eye(1).double(), start, [0.0, 1.0])[-1].item(), 4)  # 1/e
        0.3679
    """
    field = _field(operator, index, start)
    return _integrate(lambda t, x: -field(t, x), start, times, tol)


def heavy_ball(
    operator: OperatorLike,
    start: Tensor,
    times: Times,
    damping: float,
    *,
    index: Index = None,
    tol: float = 1e-10,
) -> Tensor:
    """Integrate the heavy ball from rest. It is the continuous form of constant inertia.

        ẍ + γẋ + M(x) = 0

    It converges if M is β-cocoercive with βγ² > 1.

    Args:
        operator: M. A function stands for its gradient, and a tensor for a matrix.
        start: The batch of starting points, in float64 on the CPU.
        times: Increasing times, of which the first is that of `start`.
        damping: The friction γ.
        index: A number, or a function of time. M is then replaced by its Yosida approximation of
            that index.
        tol: The integrator's relative tolerance.

    Returns:
        The positions at all of `times`, stacked along a new first dimension.
    """
    return _second_order(_field(operator, index, start), lambda t: damping, 0.0, start, times, tol)


def vanishing_damping(
    operator: OperatorLike,
    start: Tensor,
    times: Times,
    damping: float = 3.0,
    *,
    hessian: float = 0.0,
    index: Index = None,
    tol: float = 1e-10,
) -> Tensor:
    """Integrate the continuous form of Nesterov's method, from rest (Attouch 2018).

        ẍ + (α/t)ẋ + β·d/dt M(x) + M(x) = 0

    On an operator that is not a gradient it can diverge; choose `yosida_regularised` there.

    Args:
        operator: M. A function stands for its gradient, and a tensor for a matrix.
        start: The batch of starting points, in float64 on the CPU.
        times: Increasing times, of which the first is positive and is that of `start`.
        damping: α.
        hessian: β, the weight of the Hessian-driven damping.
        index: A number, or a function of time. M is then replaced by its Yosida approximation of
            that index.
        tol: The integrator's relative tolerance.

    Returns:
        The positions at all of `times`, stacked along a new first dimension.
    """
    require_positive(float(times[0]), "the first time")
    field = _field(operator, index, start)
    return _second_order(field, lambda t: damping / t, hessian, start, times, tol)


def yosida_regularised(
    operator: OperatorLike,
    start: Tensor,
    times: Times,
    damping: float = 10.0,
    epsilon: float | None = None,
    *,
    tol: float = 1e-10,
) -> Tensor:
    """Integrate the continuous form of `ripa`, from rest (Attouch and Peypouquet 2019).

        ẍ + (α/t)ẋ + M_λ(x) = 0,   λ = (1 + ε)t²/α²

    It converges for every maximally monotone M, if α > 2 and ε > 2/(α − 2).

    Args:
        operator: M. A function stands for its gradient, and a tensor for a matrix.
        start: The batch of starting points, in float64 on the CPU.
        times: Increasing times, of which the first is positive and is that of `start`.
        damping: α.
        epsilon: ε. By default it is its bound plus 1.
        tol: The integrator's relative tolerance.

    Returns:
        The positions at all of `times`, stacked along a new first dimension.
    """
    if epsilon is None and not damping > 2:
        raise InputError("damping must be above 2, unless epsilon is given")
    factor = (2 + 2 / (damping - 2) if epsilon is None else 1 + epsilon) / damping**2
    return vanishing_damping(
        operator, start, times, damping, index=lambda t: factor * t * t, tol=tol
    )


def _field(operator: OperatorLike, index: Index, start: Tensor) -> _Field:
    require_data(start, "start")
    if start.dtype != torch.float64 or start.device.type != "cpu":
        raise InputError("start must be float64 on the CPU, as the integrator is SciPy's")
    monotone = as_monotone(operator)
    if index is None:
        return lambda t, x: monotone(x)
    return lambda t, x: monotone.yosida(index(t) if callable(index) else index)(x)


def _second_order(
    field: _Field,
    friction: Callable[[float], float],
    hessian: float,
    start: Tensor,
    times: Times,
    tol: float,
) -> Tensor:
    # In v = ẋ + βM(x) the Hessian term needs no derivative of M.
    def derivative(t: float, state: Tensor) -> Tensor:
        force = field(t, state[0])
        velocity = state[1] - hessian * force
        return torch.stack([velocity, -friction(t) * velocity - force])

    initial = torch.stack([start, hessian * field(float(times[0]), start)])
    return _integrate(derivative, initial, times, tol)[:, 0]


@torch.no_grad()
def _integrate(derivative: _Field, initial: Tensor, times: Times, tol: float) -> Tensor:
    instants = np.array([float(time) for time in times])
    if len(instants) < 2 or not (np.diff(instants) > 0).all():
        raise InputError("times must be two or more increasing numbers")
    result = solve_ivp(
        lambda t, x: derivative(t, torch.tensor(x).view(initial.shape)).flatten().numpy(),
        instants[[0, -1]],
        initial.detach().flatten().numpy(),
        "DOP853",
        instants,
        rtol=tol,
        atol=tol * 1e-3 * (initial.abs().max().item() or 1),
    )
    if not result.success:
        raise DivergenceError(f"the integrator stopped: {result.message}")
    return torch.tensor(result.y.T).reshape(-1, *initial.shape)
