"""The derivative of a quadratic program's solution, from its optimality conditions.

On the rows that are at a bound those are linear, and are themselves the conditions of a program
with the same matrices. So the solver that found the solution also finds its derivative,
which is then tested against those conditions, and refined if it misses them.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.derivatives import with_derivative
from unrolled._utils.tensors import epsilon, inner
from unrolled.errors import NotApplicableError
from unrolled.functions import on_host
from unrolled.operators import SquareRoot, as_operator
from unrolled.programs.data import ProgramData, as_torch

_FINEST, _COARSEST = 1e-10, 2e-6


def with_gradient(
    data: ProgramData,
    solver: Any,
    x: Tensor,
    z: Tensor,
    objective: Tensor,
    solved: Tensor,
    tol: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """x, z and the objective. A sample that is not solved has a zero gradient."""
    P, A = (as_operator(as_torch(matrix, x)) for matrix in (data.P, data.A))
    n, solved = x.shape[1], solved[:, None]
    is_active = solved & ((z != 0) | (data.lower == data.upper))
    point, multiplier = x.where(solved, 0), z.where(solved, 0)
    bend = SquareRoot(P).gram(point)  # type: ignore[arg-type]
    slope = (bend + data.q + A.adjoint(multiplier)).where(solved, 0)
    bound = torch.where(z < 0, data.lower, data.upper).where(is_active, 0)
    excess = (A(point) - bound).where(is_active, 0)

    def inverse(rhs: Tensor) -> Tensor:
        is_finite = rhs.isfinite().all(1, keepdim=True)
        pull, target = np.split(on_host(rhs.where(solved & is_finite, 0)), [n], 1)
        accuracy = min(max(tol, 10 * epsilon(rhs), _FINEST), _COARSEST)
        found, exists = solver.solve_equations(pull, target, is_active.cpu().numpy(), accuracy)
        if len(failed := np.flatnonzero(~exists)):
            raise NotApplicableError(
                f"sample {failed[0]} has no derivative, as its solution or its multiplier is not "
                "unique. Add a little to P's diagonal, or remove the rows that repeat others"
            )
        # An overflow stays in its own sample, where a loss scaler looks for it.
        return torch.from_numpy(found).to(rhs).where(is_finite, torch.nan)

    what = "a quadratic program"
    both = with_derivative(torch.cat([x, z], 1), -torch.cat([slope, excess], 1), inverse, what)
    # The objective has the derivative of the Lagrangian, at a fixed solution.
    lagrangian = inner(point, bend / 2 + data.q) + inner(multiplier, excess)
    return both[:, :n], both[:, n:], with_derivative(objective, lagrangian, torch.clone, what)
