"""`ConeProgram`, and its own solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled import functions
from unrolled._utils.arguments import as_tensor
from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import is_traced, is_transformed
from unrolled.compiled.answers import Call
from unrolled.compiled.form import Array, Form
from unrolled.compiled.given import start_rows
from unrolled.compiled.inputs import Inputs, Paths, affine_maps, standard_inputs
from unrolled.compiled.measure import first_penalties
from unrolled.compiled.prefix import estimate_after
from unrolled.compiled.reading import read
from unrolled.compiled.runner import Runner, answer_to, runner_for
from unrolled.core import Network
from unrolled.errors import InputError
from unrolled.operators import as_operator
from unrolled.problems import USUAL_ITERATIONS, Constrained, Estimate
from unrolled.programs.data import as_torch, program_data
from unrolled.solver import Solution

_LEAST_FOR_ADMM = 300  # rows and columns in a batch; on fewer, Newton's method alone is quicker


@dataclass(eq=False)
class Naming:
    """How a program stands for a model that has named parameters and variables."""

    inputs: Inputs
    variables: dict[str, Array]
    sign: float
    """−1 if the model maximises."""


class ConeProgram(Constrained):
    """A batch of convex cone programs.

        minimise ½xᵀPx + qᵀx  subject to  Ax + b ∈ K

    K is a product of cones, which take the rows in the order of the arguments. `from_cvxpy` makes
    one from a model. `solve` gives each sample a status, with gradients in P, q, A and b. Its
    `dual` z meets Px + q + Aᵀz = 0, and −z lies in the dual cone. For an infeasible sample z is the
    proof, with Aᵀz = 0 and bᵀz > 0, and for an unbounded one x is the ray.

    Args:
        P: As in `qp`, or None for a linear objective. Any batch is flattened to one dimension.
        q: (..., n).
        A: (..., m, n), dense or sparse, or a list of sparse matrices.
        b: (..., m).
        zero: How many rows are equations.
        nonnegative: How many are inequalities.
        second_order: The size of each `SecondOrderCone`.
        semidefinite: The order k of each `SemidefiniteCone`, which takes k(k + 1)/2 rows.
        exponential: How many of `ExponentialCone` there are, which each take three rows.

    Example:
        >>> A, b = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]], [5.0, 0.0, 0.0]  # ‖x‖ ≤ 5
        >>> problem = ConeProgram(None, [-3.0, -4.0], A, b, second_order=[3])
        >>> unrolled.solve(problem, tol=1e-8).x.round(decimals=3).tolist()
        [[3.0, 4.0]]
    """

    f: functions.Quadratic
    g: functions.SeparableSum
    c: Tensor
    offset: Any = 0.0
    """The objective's constant."""
    naming: Naming | None = None
    _holds_no_more = True

    def __init__(
        self,
        P: Any,
        q: Any,
        A: Any,
        b: Any,
        *,
        zero: int = 0,
        nonnegative: int = 0,
        second_order: Sequence[int] = (),
        semidefinite: Sequence[int] = (),
        exponential: int = 0,
    ) -> None:
        import scipy.sparse

        if A is None or b is None:
            raise InputError("a cone program needs A and b")
        require_finite(as_tensor(b, "b"), "b")
        P = scipy.sparse.csr_array(as_tensor(q, "q").shape[-1:] * 2) if P is None else P
        try:
            P, q, A, b, *_ = program_data(P, q, A, b, None)
        except InputError as error:
            raise InputError(str(error).replace("lower", "b")) from error
        if A is None:
            raise InputError("a cone program needs at least one row")
        g = product_of_cones(zero, nonnegative, second_order, semidefinite, exponential)
        if (rows := sum(map(math.prod, g.shapes))) != b.shape[1]:
            raise InputError(f"the cones take {rows} rows, but A has {b.shape[1]}")
        _hold(self, as_torch(P, q), q, as_torch(A, q), b, g)

    @property
    def reported(self) -> dict[str, Any]:
        """The model's variables and the sign of its objective, if it came from one."""
        return {"variables": self.naming.variables, "sign": self.naming.sign} if self.naming else {}

    def objective(self, x: Tensor) -> Tensor:
        return super().objective(x) + self.offset

    def select_samples(self, samples: Tensor) -> "Constrained | None":
        fewer: Any = super().select_samples(samples)
        if fewer is not None and isinstance(self.offset, Tensor) and len(self.offset) > 1:
            fewer.offset = self.offset[samples]
        return fewer

    @torch.no_grad()
    def row_penalties(self) -> Tensor:
        """Relative penalties (1, m) under which ADMM treats the rows alike. A cone has one."""
        form = read(self)[0]
        weights = first_penalties(form)
        usual = weights[~form.equations()]
        unit = np.exp(np.log(usual).mean()) if len(usual) else weights.mean()
        return torch.from_numpy(weights / unit)[None].to(self.f.q)

    def evened(self, values: Tensor) -> Tensor:
        """`values` (..., m), with the mean over each cone in all of its rows."""
        parts = values.split([math.prod(shape) for shape in self.g.shapes], -1)
        grouped = (x.unflatten(-1, shape) for x, shape in zip(parts, self.g.shapes, strict=True))
        return torch.cat([x.mean(-1, True).expand_as(x).flatten(-2) for x in grouped], -1)

    def in_its_terms(self, solution: Solution) -> Solution:
        """The `solution` with the model's variables and objective, if it came from one."""
        if self.naming is None or solution.objective is None:
            return solution
        x = torch.nn.functional.pad(solution.x, (0, 1))  # for the entries that are always zero
        variables = {key: x[:, torch.from_numpy(at)] for key, at in self.naming.variables.items()}
        objective = self.naming.sign * (solution.objective + self.offset)
        return replace(solution, variables=variables, objective=objective)

    def compiled_inputs(self, form: Form) -> tuple[Inputs, Paths]:
        """The model's parameters; or else the data of this `form` that have a batch axis."""
        import scipy.sparse

        if self.naming is not None:
            return self.naming.inputs, {}
        own, m = standard_inputs(form), self.c.shape[1]
        shapes = {key: x for key, x in own.shapes.items() if key not in ("lower", "upper")}
        maps = {key: own.maps[key] for key in shapes}
        if "lower" in own.shapes:
            maps |= affine_maps(
                {"b": (m,)}, bounds_of(self.g, scipy.sparse.eye_array(m), np.zeros(m))
            )
            shapes["b"] = (m,)
        return Inputs.of(shapes, maps, form.fields() | {"b": -self.c}), {}


def posed(P: Tensor, q: Tensor, A: Tensor, b: Tensor, g: functions.SeparableSum) -> ConeProgram:
    """From data that are known to fit each other."""
    _hold(problem := object.__new__(ConeProgram), P, q, A, b, g)
    return problem


def _hold(
    problem: ConeProgram, P: Tensor, q: Tensor, A: Tensor, b: Tensor, g: functions.SeparableSum
) -> None:
    problem.f, problem.g, problem.c = functions.Quadratic(P, q), g, -b
    problem.A, problem.B = as_operator(A), as_operator(None)
    problem.inner_iterations, problem.start = USUAL_ITERATIONS, Estimate(torch.zeros_like(q))


def product_of_cones(
    zero: int,
    nonnegative: int,
    second_order: Sequence[int],
    semidefinite: Sequence[int],
    exponential: int,
) -> functions.SeparableSum:
    """Each block has a row for each cone."""
    if isinstance(second_order, int) or isinstance(semidefinite, int):
        raise InputError("second_order and semidefinite are lists, with a size for each cone")
    counts, sizes = (zero, nonnegative, exponential), (*second_order, *semidefinite)
    if (
        not all(isinstance(x, int | np.integer) for x in (*counts, *sizes))
        or min(counts) < 0
        or min(sizes, default=1) < 1
    ):
        raise InputError(
            "the numbers and sizes of the cones must be whole, and no size may be zero"
        )
    blocks: list[tuple[functions.Function, tuple[int, int]]] = [
        (functions.ZeroCone(), (zero, 1)),
        (functions.NonNegativeCone(), (nonnegative, 1)),
        *((functions.SecondOrderCone(), (len(list(run)), k)) for k, run in groupby(second_order)),
        *(
            (functions.SemidefiniteCone(), (len(list(run)), k * (k + 1) // 2))
            for k, run in groupby(semidefinite)
        ),
        (functions.ExponentialCone(), (exponential, 3)),
    ]
    if not (blocks := [(cone, (int(a), int(b))) for cone, (a, b) in blocks if a]):
        raise InputError("a cone program needs at least one cone")
    return functions.SeparableSum(*zip(*blocks, strict=True))


def bounds_of(
    g: functions.SeparableSum, matrix: Any, offset: Array
) -> dict[str, tuple[Any, Array]]:
    """The form's bounds as affine maps, from that of b."""
    import scipy.sparse

    kinds = [isinstance(cone, functions.NonNegativeCone) for cone in g.functions]
    is_open = np.repeat(kinds, list(map(math.prod, g.shapes)))
    closed = scipy.sparse.diags_array(is_open - 1.0) @ matrix
    return {"lower": (-matrix, -offset), "upper": (closed, np.where(is_open, np.inf, -offset))}


def solve_cones(
    problem: ConeProgram, prefix: Network | None, start: Estimate | None, tol: float, most: int
) -> Solution | None:
    like = problem.f.q
    if type(problem) is not ConeProgram or is_traced(like) or is_transformed():
        return None
    done = 0 if prefix is None else min(len(prefix), most - 1)
    if prefix is not None and done:
        x, _, z = problem.complete(estimate_after(prefix[:done], problem, start)._replace(y=None))
        start = Estimate(x.nan_to_num(0, 0, 0), None, z.nan_to_num(0, 0, 0))
    form, layout = read(problem)
    runner = Runner(form, None, None, 0.0)
    if form.samples * sum(form.A.shape) >= _LEAST_FOR_ADMM:
        runner = runner_for(form, None, tol, False, False, min(1.0, form.samples / 500))
    first = None if start is None else start_rows(start, layout, form.samples)
    call = Call(layout, like.shape[1], tol, False, done, like.dtype, like.device, problem)
    return answer_to(runner, form, form, first, call, most - done, (form.samples,))
