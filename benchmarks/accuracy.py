"""The certified solvers against CVXPY, in float64: python benchmarks/accuracy.py"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import torch
from common import noisy, photograph, show

import unrolled
from unrolled.problems import Lasso, Problem, TVDenoising

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


def optimum(objective: cp.Expression) -> float:
    program = cp.Problem(cp.Minimize(objective))
    return program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def tv_optimum(image: torch.Tensor, weight: float, isotropic: bool) -> float:
    fit, differences = 0, []
    for plane in image.numpy():
        x = cp.Variable(plane.shape)
        fit += cp.sum_squares(x - plane) / 2
        shifted = cp.vstack([x[1:], x[-1:]]), cp.hstack([x[:, 1:], x[:, -1:]])
        differences += [cp.vec(neighbour - x, order="C") for neighbour in shifted]
    return optimum(fit + weight * cp.sum(cp.norm(cp.vstack(differences), 1 + isotropic, axis=0)))


def row(
    name: str, solver: Callable[..., unrolled.Solution], problem: Problem, best: float
) -> list[str]:
    solutions = [solver(tol=tol) for tol in TOLERANCES]
    errors = [1 - best / problem.objective(each.x[None]).item() for each in solutions]
    ratios = [
        each.gap.item() / max(error, 1e-300) for each, error in zip(solutions, errors, strict=True)
    ]
    return [name, f"{errors[-1]:.1e}", f"{solutions[-1].gap:.1e}", f"{min(ratios):.2f}"]


def main() -> None:
    rows = []
    for name, picture, isotropic in [
        ("TV, isotropic", "camera", True),
        ("TV, anisotropic", "camera", False),
        ("TV, colour", "astronaut", True),
    ]:
        image = noisy(photograph(picture)[:, 100:148, 180:228]).double()
        solver = partial(unrolled.denoise_tv, image, 0.07, isotropic=isotropic)
        problem = TVDenoising(image[None], 0.07, isotropic)
        rows.append(row(name, solver, problem, tv_optimum(image, 0.07, isotropic)))
    torch.manual_seed(0)
    A = torch.nn.functional.normalize(torch.randn(250, 500).double(), dim=0)
    b = A @ (torch.randn(500) * (torch.rand(500) < 0.1)).double()
    for weight in (0.1, 0.01):
        x = cp.Variable(500)
        best = optimum(cp.sum_squares(A.numpy() @ x - b.numpy()) / 2 + weight * cp.norm1(x))
        solver = partial(unrolled.lasso, A, b, weight)
        rows.append(row(f"lasso, weight {weight}", solver, Lasso(A, b[None], weight), best))
    show(["problem", "true error at tol 1e-7", "gap", "least gap ÷ error, tol 1e-2 to 1e-7"], rows)


if __name__ == "__main__":
    main()
