"""`qp`."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.ambient import shielded
from unrolled._utils.checks import as_tensor, require_finite
from unrolled._utils.tensors import is_traced, is_transformed, needs_gradient
from unrolled.core import Network
from unrolled.errors import InputError
from unrolled.functions import NO_BOUND, definite_shift, on_host
from unrolled.kernels import program_solver
from unrolled.models import load
from unrolled.problems import Estimate, ProgramData, QuadraticProgram, program_data
from unrolled.solver import Solution, Watch, report, require_options, solve
from unrolled.tasks._qp_gradient import with_gradient


@shielded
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
        P: Symmetric and positive semidefinite, (..., n, n). It may be sparse.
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
    network, first, found = _network(model, data.q.device), _first(start, data), None
    if polish and not (is_traced(data.q) or is_transformed()):
        with Watch(data.samples, tol, history, progress, has_gap=False) as watch:
            found = _polished(data, network, first, tol, max_iterations)
    if found is not None:
        return _shaped(replace(found, history=watch.history), data)
    problem, first = _posed(data, first)
    options: dict[str, Any] = {"history": history, "progress": progress, "start": first}
    found = solve(problem, prefix=network, tol=tol, max_iterations=max_iterations, **options)
    return _shaped(found, data)


def _posed(data: ProgramData, first: Estimate | None) -> tuple[QuadraticProgram, Estimate | None]:
    problem = QuadraticProgram(data.P, data.q, data.A, lower=data.lower, upper=data.upper)
    return problem, None if first is None else first._replace(y=problem.A(first.x))


def _polished(
    data: ProgramData, network: Network | None, first: Estimate | None, tol: float, most: int
) -> Solution | None:
    P, (count, n), done = on_host(data.P), data.q.shape, 0
    solver = program_solver(
        P, _identity(n) if data.A is None else on_host(data.A), definite_shift(P)
    )
    if solver is None:
        return None
    if network is not None:
        done = min(len(network), most)
        with torch.no_grad():
            first = network[:done].run(*_posed(data, first)).estimate
    x, z = np.zeros((count, n)), np.zeros((count, data.lower.shape[1]))
    if first is not None:
        x = np.nan_to_num(on_host(first.x), posinf=0, neginf=0)
        z = (
            z
            if first.multiplier is None
            else np.nan_to_num(on_host(first.multiplier), posinf=0, neginf=0)
        )
    lower, upper = on_host(data.lower), on_host(data.upper)
    bounds = np.where(lower > -NO_BOUND, lower, -np.inf), np.where(upper < NO_BOUND, upper, np.inf)
    found = solver.solve((on_host(data.q), *bounds, x, z), tol, most, first is not None, done)
    found.objective[found.status == "infeasible"] = np.inf
    found.objective[found.status == "unbounded"] = -np.inf

    def tensor(array: Any) -> Tensor:
        return torch.from_numpy(array).to(data.q.device, data.q.dtype)

    point, dual, objective = map(tensor, (found.x, found.z, found.objective))
    converged = report(torch.from_numpy(found.residual), tol, found.status).to(point.device)
    if needs_gradient(*data):
        point, dual, objective = with_gradient(data, solver, point, dual, objective, converged, tol)
    return Solution(
        *(point, torch.full_like(objective, torch.inf).detach(), converged),
        torch.from_numpy(found.iterations).to(point.device),
        residual=tensor(found.residual),
        estimate=Estimate(point, None, dual),
        status=found.status,
        objective=objective,
        dual=dual,
    )


def _identity(size: int) -> Any:
    import scipy.sparse

    return scipy.sparse.eye_array(size, format="csr")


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
        start = Estimate(start.x, None, start.dual)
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
    return replace(solution, **shaped)
