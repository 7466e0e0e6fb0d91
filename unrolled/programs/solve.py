"""Quadratic programs by their own kernels."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._native.availability import cpu_kernel, or_none
from unrolled._utils.tensors import is_traced, is_transformed, needs_gradient
from unrolled.compiled import gradient, newton
from unrolled.compiled.finishing import Finisher
from unrolled.compiled.form import Entries, Form
from unrolled.compiled.prefix import estimate_after
from unrolled.core import Network
from unrolled.functions import definite_shift, on_host
from unrolled.problems import Estimate
from unrolled.programs.data import ProgramData
from unrolled.programs.gradient import with_gradient
from unrolled.programs.problem import QuadraticProgram
from unrolled.solver import Solution, report

_GRADIENT_TOL = 1e-8


def solve_posed(
    problem: QuadraticProgram, prefix: Network | None, start: Estimate | None, tol: float, most: int
) -> Solution | None:
    if type(problem) is not QuadraticProgram:  # a subclass may have changed what it means
        return None
    done = 0 if prefix is None else min(len(prefix), most)
    if prefix is not None:
        start = estimate_after(prefix[:done], problem, start)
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
    if (solver := _solver(data)) is None:
        return None
    found = _solved(solver, data, first, done, tol, most)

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


def _solved(
    solver: Any, data: ProgramData, first: Estimate | None, done: int, tol: float, most: int
) -> Any:
    count, m, start = len(data.q), data.lower.shape[1], None
    if first is not None:
        z = np.zeros((count, m)) if first.multiplier is None else on_host(first.multiplier)
        start = [np.nan_to_num(each, posinf=0, neginf=0) for each in (on_host(first.x), z)]
    return solver.solve(*map(on_host, (data.q, data.lower, data.upper)), start, tol, most, done)


@or_none
def _solver(data: ProgramData) -> Any:
    kernel = cpu_kernel("unrolled.programs.kernels.batch")
    A = _identity(data.q.shape[1]) if data.A is None else data.A
    P, is_single = _on_host(data.P), data.q.dtype == torch.float32
    shift = definite_shift(on_host(data.P if isinstance(P, Entries) else P))
    return kernel and kernel.Programs(_symmetric(P), _on_host(A), shift, is_single)


def _symmetric(P: Any) -> Any:
    """One that is nearly so would be read by one triangle, and differentiated by both."""
    if isinstance(P, np.ndarray):
        return (P + P.swapaxes(-1, -2)) / 2
    return P if isinstance(P, Entries) else ((P + P.T) / 2).tocsr().sorted_indices()


def _on_host(matrix: Any) -> Any:
    is_sparse_batch = isinstance(matrix, Tensor) and matrix.is_sparse and matrix.ndim == 3
    return Entries.of(matrix.detach().cpu()) if is_sparse_batch else on_host(matrix)


def _program(form: Form) -> ProgramData:
    P, A = (x.dense().squeeze(0) if x.is_whole else x.sparse() for x in (form.P, form.A))
    return ProgramData(
        P, form.q.expand(form.samples, -1), A, form.lower, form.upper, (form.samples,)
    )


def _finish(
    form: Form, start: tuple[Tensor, Tensor] | None, tol: float, most: int
) -> newton.Finished:
    if (solver := _solver(data := _program(form))) is None:
        return newton.finish(form, start, tol, most)
    found = _solved(solver, data, start and Estimate(start[0], None, start[1]), 0, tol, most)
    x, z, *scores = map(torch.from_numpy, (*found[:2], *found[3:]))
    if form.answers_with_y:  # A is then the identity
        x = x.clamp(form.lower, form.upper)
    return newton.Finished(x, z, *scores, found.status)  # type: ignore[call-arg, arg-type]


def _with_gradient(form: Form, *parts: Any) -> tuple[Tensor, Tensor, Tensor]:
    if is_transformed() or (solver := _solver(data := _program(form))) is None:
        return gradient.with_gradient(form, *parts)
    x, z, objective, solved, _ = parts
    return with_gradient(data, solver, x, z, objective, solved, _GRADIENT_TOL)


BOXES = Finisher(_finish, _with_gradient)
"""A compiled solver's sure method and gradient, where its form is a quadratic program."""


def _identity(size: int) -> Any:
    import scipy.sparse

    return scipy.sparse.eye_array(size, format="csr")
