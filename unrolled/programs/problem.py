"""`QuadraticProgram`."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.caches import once
from unrolled._utils.tensors import epsilon, is_traced, largest, times
from unrolled.compiled.form import LEEWAY, ROUNDED_ZERO, Form
from unrolled.compiled.inputs import Inputs, Paths, standard_inputs
from unrolled.functions import NO_BOUND, Box, Quadratic
from unrolled.operators import Dense, Sparse, as_operator, solve_normal
from unrolled.problems import USUAL_ITERATIONS, Constrained, Estimate
from unrolled.programs.data import as_torch, program_data

_ON_EQUALITIES, _ON_FREE_ROWS = 1e3, 1e-4
_PATHS = {
    "P": "f.root.square.matrix",
    "q": "f.q",
    "A": "A.matrix",
    "lower": "g.lower",
    "upper": "g.upper",
}


class QuadraticProgram(Constrained):
    """A batch of convex quadratic programs, for layers to run on. `qp` solves one in one call.

        minimise ½xᵀPx + qᵀx  subject to  lower ≤ Ax ≤ upper

    As a `Constrained` problem, f is `Quadratic`, g is a `Box`, and y = Ax. Iterations start from
    the unconstrained minimum if P is dense and positive definite, and otherwise from zero.

    Args:
        P: As in `qp`. So are the others, and any batch is flattened to one dimension.
        q: The linear term.
        A: The constraints' matrix. The default is the identity.
        lower: The lower bounds.
        upper: The upper bounds.

    Example:
        >>> problem = QuadraticProgram(torch.eye(2), -torch.ones(1, 2), upper=[0.5, 2.0])
        >>> unrolled.unroll(unrolled.algorithms.admm(), 20, learn=False)(problem).round(decimals=2)
        tensor([[0.5000, 1.0000]])
    """

    f: Quadratic
    g: Box
    _holds_no_more = True

    def __init__(
        self, P: Any, q: Any, A: Any = None, *, lower: Any = None, upper: Any = None
    ) -> None:
        P, q, A, lower, upper, *_ = program_data(P, q, A, lower, upper)
        self.f, self.g = Quadratic(as_torch(P, q), q), Box(lower, upper)
        self.A, self.B, self.c = as_operator(as_torch(A, q)), as_operator(None), None
        self.inner_iterations, self.answers_with_y = USUAL_ITERATIONS, A is None

    @property
    def start(self) -> Estimate:  # type: ignore[override]
        return once(self, "start", self._unconstrained)

    def residual(self, estimate: Estimate) -> Tensor:
        """As for any `Constrained` problem, but `estimate` must also be near each bound itself."""
        values = self.A(self.answer(estimate))
        nearest = self.g.project(values).detach()
        misses = (values - nearest).abs() * (nearest.abs() > ROUNDED_ZERO) / (1 + nearest.abs())
        return super().residual(estimate).maximum(largest(misses).clamp(max=LEEWAY) / LEEWAY)

    def row_penalties(self) -> Tensor:
        """Relative penalties (N or 1, m) under which ADMM treats the rows alike.

        They are 1/diag(AP⁻¹Aᵀ) (Giselsson and Boyd 2017), or 1/diag(AAᵀ) if P has no inverse. They
        are larger for an equality, and smaller for a row with no bound.
        """
        P, like = self.f.root.square, self.f.q
        identity = partial(torch.eye, like.shape[1], dtype=like.dtype, device=like.device)
        if isinstance(self.A, Sparse):
            sizes = type(self.A)(self.A.matrix.square())(torch.ones_like(like[:1]))
        elif isinstance(P, Sparse):
            sizes = self.A.matrix.square().sum(-1) if isinstance(self.A, Dense) else like[0] ** 0
        else:
            A = self.A.matrix if isinstance(self.A, Dense) else identity()
            square = torch.where(_is_definite(P)[:, None, None], P.matrix + P.matrix.mT, identity())
            sizes = (A @ torch.linalg.inv(square) * A).sum(-1)
        is_there = torch.atleast_2d(sizes > 0)
        logarithms = sizes.where(is_there, 1).log()
        mean = logarithms.sum(1, keepdim=True) / is_there.sum(1, keepdim=True).clamp(min=1)
        weights = ((mean - logarithms) * is_there).exp()
        lower, upper = torch.as_tensor(self.g.lower), torch.as_tensor(self.g.upper)
        kinds = torch.where((lower <= -NO_BOUND) & (upper >= NO_BOUND), _ON_FREE_ROWS, 1.0)
        kinds = torch.where(lower == upper, _ON_EQUALITIES, kinds)
        return weights * (kinds if is_traced(like) or (kinds != kinds[:1]).any() else kinds[:1])

    def compiled_inputs(self, form: Form) -> tuple[Inputs, Paths]:
        """The data of this `form` that have a batch axis, and where the problem keeps each."""
        inputs = standard_inputs(form)
        return inputs, {name: [_PATHS[name]] for name in inputs.shapes}

    def _unconstrained(self) -> Estimate:
        x = torch.zeros_like(self.f.q)
        if isinstance(P := self.f.root.square, Dense):
            x = solve_normal([(1.0, self.f.root)], 0.0, -self.f.q)
            x = times(_is_definite(P).to(x.dtype), x)
        return Estimate(x, self.g.project(self.A(x)))


def _is_definite(P: Dense) -> Tensor:
    values = torch.atleast_2d(P.svd().values)
    return values[:, -1] > epsilon(values) ** 0.7 * values[:, 0]
