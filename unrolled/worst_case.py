"""Kim's performance estimation problem (Kim 2021, §3). It needs the `worst-case` extra."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import Point
from unrolled.accelerations import Acceleration, FixedStep, Guler, Inertia, Kim, Restart
from unrolled.algorithms import general_proximal_point
from unrolled.core import Layer, Network
from unrolled.errors import InputError, NotApplicableError
from unrolled.functions import Zero
from unrolled.problems import Estimate, Inclusion, Problem
from unrolled.schedules import Coefficients
from unrolled.steps import ADMM, DouglasRachford, Forward, Linearised, PrimalDual, Proximal, Step

__all__ = ["residual_bound", "step_coefficients"]


def residual_bound(
    method: Network | Tensor | Sequence[Sequence[float]], *, dual: bool = False
) -> float:
    """Bound a method's last residual over all maximally monotone operators (Kim 2021, §3).

        max ‖x_N − y_{N−1}‖² / ‖y₀ − x*‖²

    Use it to see what guarantee a learned method has kept.

    Args:
        method: A network of N layers, or the matrix h of `general_proximal_point`, (N − 1, N − 1).
        dual: False solves Kim's problem (23), which is exact. True solves his (D), whose fewer
            constraints give an upper bound, or none.

    Returns:
        The bound, or infinity if there is none.

    Example:
        >>> network = unrolled.Network([unrolled.algorithms.accelerated_proximal_point()] * 4)
        >>> round(residual_bound(network), 4)  # 1/N²
        0.0625
    """
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError("residual_bound needs CVXPY: install unrolled[worst-case]") from error
    if not isinstance(method, Network):
        method = Network([general_proximal_point(method)] * (len(method) + 1))
    queries, indices = _trace(method)
    depth = len(queries)
    # Coordinates in (g₁, …, g_N, y₀ − x*), as in the Gram matrix (22).
    basis = np.eye(depth + 1)
    points = [*(queries.numpy() - basis[:depth]), np.zeros(depth + 1)]
    values = [*(basis[:depth] / np.array(indices)[:, None] * indices[-1]), np.zeros(depth + 1)]

    def monotonicity(i: int, j: int) -> Any:
        product = np.outer(points[i] - points[j], values[i] - values[j])
        return (product + product.T) / 2

    if dual:
        weights, bound = cvxpy.Variable(depth, nonneg=True), cvxpy.Variable(nonneg=True)
        slack = bound * np.diag(basis[-1]) - np.diag(basis[-2])
        slack -= sum(weights[i] * monotonicity(i, i + 1) for i in range(depth))
        program = cvxpy.Problem(cvxpy.Minimize(bound), [slack >> 0])
    else:
        gram = cvxpy.Variable((depth + 1, depth + 1), PSD=True)
        forms = np.array([monotonicity(i, j).ravel() for j in range(depth + 1) for i in range(j)])
        constraints = [forms @ cvxpy.vec(gram, order="C") >= 0, gram[-1, -1] <= 1]
        program = cvxpy.Problem(cvxpy.Maximize(gram[-2, -2]), constraints)
    program.solve(solver=cvxpy.CLARABEL)
    return float(program.value) if program.status.startswith("optimal") else math.inf


def step_coefficients(network: Network) -> Tensor:
    """Write a network as Kim's general method (Kim 2021, §2.4), to compare it with others.

        yᵢ₊₁ = yᵢ + Σⱼ hᵢⱼ(xⱼ₊₁ − yⱼ)

    Args:
        network: N layers of a fixed-step method.

    Returns:
        The lower-triangular matrix h, (N − 1, N − 1).
    """
    queries, _ = _trace(network)
    return -queries.diff(dim=0)[:, :-2]


class _Probe(Step):
    """A resolvent about which nothing is known: each residual is a new basis vector."""

    def __init__(self) -> None:
        self.queries: list[Tensor] = []
        self.coefficients: list[Coefficients] = []

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        return (estimate.x,)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        image = point[0].clone()
        image[0, len(self.queries)] -= 1
        self.queries.append(point[0][0].cpu())
        self.coefficients.append(c)
        return (image,), Estimate(image)


@torch.no_grad()
def _trace(network: Network) -> tuple[Tensor, list[float]]:
    """Where each layer applies the resolvent, and with what index."""
    for layer in network:
        if layer.regulariser is not None or not _is_fixed_step(layer.acceleration):
            raise NotApplicableError(
                "the bound needs a fixed-step method: no learned regulariser, perturbation, "
                "Hessian damping, averaging, or rule that looks at the iterates"
            )
    probe = _Probe()
    device = next(network.buffers(), torch.empty(0)).device
    start = torch.eye(len(network) + 1, dtype=torch.float64, device=device)[-1:]
    layers = [Layer(probe, layer.acceleration, layer.schedule) for layer in network]
    if any("weight" in layer.schedule.rules for layer in network):
        raise NotApplicableError("a learned weight changes the operator from layer to layer")
    try:
        Network(layers).run(Inclusion(Zero(), start))
    except InputError as error:
        raise NotApplicableError(f"the layers are not a fixed-step method: {error}") from error
    _require_one_resolvent(network[0].step, probe.coefficients)
    return torch.stack(probe.queries), [float(c.step_size) for c in probe.coefficients]


def _is_fixed_step(acceleration: Acceleration) -> bool:
    if isinstance(acceleration, Restart):
        return isinstance(acceleration.when, int) and _is_fixed_step(acceleration.inner)
    if type(acceleration) is Inertia:
        return acceleration.perturbation is None
    return type(acceleration) in (Kim, Guler, FixedStep)


def _require_one_resolvent(step: Step, coefficients: list[Coefficients]) -> None:
    if isinstance(step, Proximal):
        return
    if not isinstance(step, ADMM | DouglasRachford | Forward | Linearised | PrimalDual):
        raise NotApplicableError(f"a {type(step).__name__} step is not a resolvent")
    sizes = {(float(c.step_size), float(c.relative_step)) for c in coefficients}
    standard = all(
        (c.proximal_weight, c.memory, c.extrapolation) == (0, 1, 1) and c.relative_step <= 1
        for c in coefficients
    )
    if len(sizes) > 1 or not standard:
        raise NotApplicableError(
            f"a {type(step).__name__} step is one resolvent only while its own coefficients are "
            "standard and the same in every layer; learn only the acceleration's"
        )
