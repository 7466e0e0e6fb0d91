"""`qp`."""

from dataclasses import replace
from os import PathLike
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.arguments import as_tensor
from unrolled._utils.checks import require_finite
from unrolled.core import Network, Watch
from unrolled.errors import InputError
from unrolled.models import load
from unrolled.problems import Estimate
from unrolled.programs.data import ProgramData, program_data
from unrolled.programs.problem import QuadraticProgram
from unrolled.programs.solve import solve_programs
from unrolled.solver import Solution, default_method, require_options, solve


@in_full_precision
def qp(
    P: Any,
    q: Any,
    A: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    tol: float = 1e-6,
    polish: bool = True,
    model: str | PathLike[str] | Network | None = None,
    start: Solution | Estimate | Any = None,
    max_iterations: int = 10_000,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve a convex quadratic program, or a batch of them.

        minimise ½xᵀPx + qᵀx  subject to  lower ≤ Ax ≤ upper

    A solved sample meets each row, each entry of Px + q + Aᵀz = 0, and the duality gap to `tol`,
    relative to the terms in it. Any argument may be a NumPy array or a tensor, with leading batch
    dimensions that broadcast. `x`, `dual` and `objective` have gradients in all five.

    Args:
        P: Symmetric and positive semidefinite, (..., n, n). It may be sparse, or a list of sparse
            matrices.
        q: (..., n).
        A: (..., m, n), which may be sparse. The default is the identity.
        lower: A number or (..., m). None, −∞ and −1e19 or less mean no bound.
        upper: Likewise. A row whose bounds are equal is an equation.
        tol: The relative error to reach.
        polish: Whether to finish by the proximal method of multipliers, on the CPU and in double
            precision. Without it only ADMM layers run, as in `solve`, on the data's own device.
        model: Trained layers to run first: a `Network`, its file or its run's folder.
        start: The `Solution` of a similar program, an `Estimate`, or a guess at x.
        max_iterations: The most layers, ADMM iterations and Newton steps together.
        history: Whether to keep every check, in `Solution.history`.
        progress: Whether to show the iterations and the worst residual as they go.

    Returns:
        A `Solution`; read its `status`. `dual` is z, which is positive at an upper bound.

    Example:
        >>> solution = qp([[2, 0], [0, 2]], [-2, -6], [[1, 1]], upper=2)
        >>> solution.x.round(decimals=6).abs().tolist(), str(solution.status)
        ([0.0, 2.0], 'solved')
    """
    require_options(tol, max_iterations, "unrolled")
    data = program_data(P, q, A, lower, upper)
    network, first = _network(model, data.q.device), _first(start, data)
    if polish and network is None:  # with no problem posed, which would cost more than the solve
        with Watch(data.samples, tol, history, progress, has_gap=False) as watch:
            found = solve_programs(data, first, 0, tol, max_iterations)
        if found is not None:
            return _shaped(replace(found, history=watch.history), data)
    problem, first = _posed(data, first)
    method = None if polish else default_method(problem)
    options: dict[str, Any] = {"history": history, "progress": progress, "start": first}
    found = solve(
        problem, method, prefix=network, tol=tol, max_iterations=max_iterations, **options
    )
    return _shaped(found, data)


def _posed(data: ProgramData, first: Estimate | None) -> tuple[QuadraticProgram, Estimate | None]:
    problem = QuadraticProgram(data.P, data.q, data.A, lower=data.lower, upper=data.upper)
    return problem, None if first is None else first._replace(y=problem.A(first.x))


def _network(model: Any, device: torch.device) -> Network | None:
    if model is None:
        return None
    network = load(model).requires_grad_(False) if isinstance(model, str | PathLike) else model
    if not isinstance(network, Network):
        raise InputError(
            f"model must be a Network for quadratic programs, not a {type(network).__name__}"
        )
    return network.to(device)


def _first(start: Any, data: ProgramData) -> Estimate | None:
    if start is None:
        return None
    if isinstance(start, Solution):
        # The iterates of a program that has no solution run away, and would spoil the next one.
        has_none = as_tensor(np.isin(start.status, ("infeasible", "unbounded")), "start")[..., None]
        parts = [None if x is None else as_tensor(x, "start") for x in (start.x, start.dual)]
        x, z = (x if x is None else x.masked_fill(has_none.to(x.device), 0) for x in parts)
        start = Estimate(cast(Tensor, x), None, z if z is None or z.shape[-1] else None)
    x, _, z = start if isinstance(start, Estimate) else (start, None, None)

    def batch(value: Any, length: int, name: str) -> Tensor:
        rows = as_tensor(value, name).detach().to(data.q.device, data.q.dtype)
        require_finite(rows, name)
        if rows.shape[-1:] != (length,) or rows.numel() not in (length, len(data.q) * length):
            shape = (*data.samples, length)
            raise InputError(f"{name} must have shape {shape}, not {tuple(rows.shape)}")
        return rows.reshape(-1, length).expand(len(data.q), -1)

    x = batch(x, data.q.shape[1], "start")
    z = None if z is None else batch(z, data.lower.shape[1], "start's multiplier")
    return Estimate(x, None, z)


def _shaped(solution: Solution, data: ProgramData) -> Solution:
    names = ("x", "gap", "converged", "iterations", "residual", "status", "objective", "dual")
    parts = {name: getattr(solution, name) for name in names}
    shaped = {
        key: x.reshape((*data.samples, *x.shape[1:])) for key, x in parts.items() if x is not None
    }
    if not data.has_rows:
        shaped["dual"] = shaped["dual"][..., :0]
    return replace(solution, **shaped)
