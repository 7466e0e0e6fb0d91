"""Quadratic programs by their own kernels."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._native.availability import cpu_kernel, or_none
from unrolled._utils.tensors import is_traced, is_transformed, needs_gradient
from unrolled.core import Network
from unrolled.functions import NO_BOUND, definite_shift, on_host
from unrolled.problems import Estimate
from unrolled.programs.data import ProgramData
from unrolled.programs.gradient import with_gradient
from unrolled.programs.problem import QuadraticProgram
from unrolled.solver import Solution, report


def solve_posed(
    problem: QuadraticProgram, prefix: Network | None, start: Estimate | None, tol: float, most: int
) -> Solution | None:
    if type(problem) is not QuadraticProgram:  # a subclass may have changed what it means
        return None
    done = 0 if prefix is None else min(len(prefix), most)
    if prefix is not None:
        with torch.no_grad():
            start = prefix[:done].run(problem, start).estimate
    f, g, A = problem.f, problem.g, getattr(problem.A, "matrix", None)
    bounds = torch.as_tensor(g.lower), torch.as_tensor(g.upper)
    data = ProgramData(f.root.square.matrix, f.q, A, *bounds, (len(f.q),))
    found = solve_programs(data, start, done, tol, most)
    return found and replace(
        found, estimate=Estimate(found.x, g.project(problem.A(found.x)), found.dual)
    )


def solve_programs(
    data: ProgramData, first: Estimate | None, done: int, tol: float, most: int
) -> Solution | None:
    """From `first`, to which `done` iterations have led. None if no kernel can run."""
    if is_traced(data.q) or is_transformed():
        return None
    P, (count, n) = on_host(data.P), data.q.shape
    solver = _solver(P, _identity(n) if data.A is None else on_host(data.A), definite_shift(P))
    if solver is None:
        return None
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


@or_none
def _solver(P: Any, A: Any, shift: float) -> Any:
    kernel = cpu_kernel("unrolled.programs.kernels.batch")
    return kernel and kernel.Programs(P, A, shift)


def _identity(size: int) -> Any:
    import scipy.sparse

    return scipy.sparse.eye_array(size, format="csr")
