"""The two-block problem that ADMM solves."""

import torch
from torch import Tensor

from unrolled._utils.checks import require_count, require_data
from unrolled._utils.tensors import Scalar, inner, map_tensors, plus, reciprocal, times, total
from unrolled.errors import InputError, NotApplicableError
from unrolled.functions import Function, GroupL21, Origin, Quadratic, Simplex, is_constraint
from unrolled.operators import (
    Dense,
    Differences,
    FiniteDifferences,
    Identity,
    Operator,
    Sparse,
    as_operator,
)
from unrolled.problems._base import Estimate, Problem, relative_gap
from unrolled.problems._optimality import constrained_residual
from unrolled.problems._selection import (
    selected_function,
    selected_operator,
    selected_rows,
    with_attributes,
)
from unrolled.problems._subproblem import USUAL_ITERATIONS, minimise


class Constrained(Problem):
    """The two-block problem that ADMM solves.

        minimise f(x) + g(y)  subject to  Ax − By = c

    Its Lagrangian is f(x) + g(y) + ⟨z, Ax − By − c⟩. Choose it to pose your own problem from
    `unrolled.functions` and `unrolled.operators`.

    Args:
        f: The function of x.
        g: The function of y. With None there is no y, and the constraint is Ax = c.
        A: An operator or a matrix. The default is the identity.
        B: The same, for y.
        c: A batch of right-hand sides. The default is zero.
        x: The batch of starting points, which also fixes the shape of x.
        y: The start of y. The default is zero.
        inner_iterations: The most iterations for a subproblem that has no closed form. At the
            default, it runs on to a tolerance, or warns.

    Example:
        >>> from unrolled.functions import Box, LeastSquares
        >>> b = torch.tensor([[2.0, 0.5]])
        >>> unrolled.solve(Constrained(LeastSquares(b), Box(0.0, 1.0), x=b)).x.round(decimals=2)
        tensor([[1.0000, 0.5000]])
    """

    weight: Scalar = 1.0
    """The regulariser's weight, which sets the threshold of a learned shrinkage."""
    answers_with_y = False
    """Whether the answer is y rather than x, as where only y is feasible or has exact zeros."""
    is_view = False
    """Whether it was made from another problem, within a layer or a solve."""
    _holds_no_more = True  # than the data here; each subclass must say so for itself

    def __init__(
        self,
        f: Function,
        g: Function | None,
        A: Operator | Tensor | None = None,
        B: Operator | Tensor | None = None,
        c: Tensor | None = None,
        *,
        x: Tensor,
        y: Tensor | None = None,
        inner_iterations: int = USUAL_ITERATIONS,
    ) -> None:
        require_count(inner_iterations, "inner_iterations")
        for name, value in (("x", x), ("y", y), ("c", c)):
            if value is not None:
                require_data(value, name)
        self.f, self.g, self.c = f, Origin() if g is None else g, c
        self.A, self.B = as_operator(A), as_operator(B)
        self.inner_iterations = inner_iterations
        self.start = Estimate(x, y)
        if x.ndim < 2:
            _require_scalar_samples(x, [f, g, self.A, self.B, getattr(f, "operator", None)])
        if self.is_plain_sum and is_constraint(self.g, x) and not is_constraint(f, x):
            self.answers_with_y = True

    @property
    def is_plain_sum(self) -> bool:
        """Whether the constraint is x = y, so that the problem is min f + g."""
        return isinstance(self.A, Identity) and isinstance(self.B, Identity) and self.c is None

    @property
    def has_gap(self) -> bool:  # type: ignore[override]
        feasible = isinstance(self.B, Identity) and self.g.finite
        return feasible and self.f.coercive and self.g.coercive

    def answer(self, estimate: Estimate) -> Tensor:
        return estimate.y if self.answers_with_y and estimate.y is not None else estimate.x

    def complete(self, estimate: Estimate) -> tuple[Tensor, Tensor, Tensor]:
        """`estimate` as (x, y, z), with zeros for what it lacks."""
        x, y, z = estimate
        if z is None:
            z = torch.zeros_like(self.A(x))
            if self.c is not None and self.c.shape[1:] != z.shape[1:]:
                raise InputError(f"c has shape {tuple(self.c.shape)}, but Ax {tuple(z.shape)}")
        if y is None:
            y = self.B.adjoint(torch.zeros_like(z))
        elif self.B(y).shape != z.shape:
            raise InputError(f"By has shape {tuple(self.B(y).shape)}, but Ax {tuple(z.shape)}")
        return x, y, z

    def left(self, x: Tensor) -> Tensor:
        """Ax − c at `x`, which the constraint equates with By."""
        return self.A(x) if self.c is None else self.A(x) - self.c

    def minimise_x(
        self, right: Tensor, z: Tensor, penalty: Scalar, centre: Tensor, proximal_weight: Scalar
    ) -> Tensor:
        """Minimise the augmented Lagrangian in x, given By as `right`, `z` and the `penalty`.

        A term of `proximal_weight` holds x near `centre`.
        """
        target = plus(right, reciprocal(penalty), z, -1)
        if self.c is not None:
            target = target + self.c
        return minimise(
            self.f, self.A, target, penalty, centre, proximal_weight, self.inner_iterations
        )

    def minimise_y(
        self, left: Tensor, z: Tensor, penalty: Scalar, centre: Tensor, proximal_weight: Scalar
    ) -> Tensor:
        """Minimise the augmented Lagrangian in y, given Ax − c as `left`, `z` and the `penalty`.

        A term of `proximal_weight` holds y near `centre`.
        """
        target = plus(left, reciprocal(penalty), z)
        return minimise(
            self.g, self.B, target, penalty, centre, proximal_weight, self.inner_iterations
        )

    def objective(self, x: Tensor) -> Tensor:
        if not isinstance(self.B, Identity):
            raise NotApplicableError("x alone does not fix the objective unless B is the identity")
        return self.f(x) + self.g(self.left(x))

    def dual_objective(self, z: Tensor) -> Tensor:
        """A lower bound on the optimum, from any multiplier `z`, which is scaled to be feasible."""
        pull_x, pull_y = -self.A.adjoint(z), self.B.adjoint(z)
        scale = torch.minimum(self.f.dual_scale(pull_x), self.g.dual_scale(pull_y))
        value = -self.f.conjugate_value(times(scale, pull_x))
        value = value - self.g.conjugate_value(times(scale, pull_y))
        return value if self.c is None else value - scale * inner(z, self.c)

    def gap(self, estimate: Estimate) -> Tensor:
        if not self.has_gap:
            return super().gap(estimate)
        primal = self.objective(self.answer(estimate))
        return relative_gap(primal - self.dual_objective(self.complete(estimate)[2]), primal)

    def residual(self, estimate: Estimate) -> Tensor:
        return constrained_residual(self, estimate)

    def select_samples(self, samples: Tensor) -> "Constrained | None":
        if not vars(type(self)).get("_holds_no_more"):
            return None
        x, y, z = self.complete(self.start)
        parts = {
            "f": selected_function(self.f, samples, x),
            "g": selected_function(self.g, samples, y),
            "A": selected_operator(self.A, samples, x),
            "B": selected_operator(self.B, samples, y),
        }
        if any(part is None for part in parts.values()):
            return None
        start = map_tensors(lambda part: part[samples], self.start)
        c = selected_rows(self.c, samples, z)
        weight, level = (selected_rows(v, samples, total(z)) for v in (self.weight, self.level))
        return with_attributes(self, **parts, c=c, weight=weight, level=level, start=start)

    def with_weight(self, factor: Scalar) -> "Constrained":
        """The problem with its regulariser, which is all of g here, multiplied by `factor`."""
        return self.with_regulariser(self.g.__rmul__(factor))

    def with_regulariser(self, g: Function, A: Operator | None = None) -> "Constrained":
        """The problem with `g`, and `A` if that is given, in place of its own."""
        view = View(self.f, g, self.start)
        view.A, view.B, view.c = self.A if A is None else A, self.B, self.c
        view.weight, view.level = self.weight, self.level
        view.inner_iterations, view.answers_with_y = self.inner_iterations, self.answers_with_y
        return view


def _require_scalar_samples(x: Tensor, parts: list[object]) -> None:
    on_vectors = Dense | Sparse | Differences | FiniteDifferences | Quadratic | GroupL21 | Simplex
    if not x.ndim or any(isinstance(part, on_vectors) for part in parts):
        raise InputError(
            f"x has shape {tuple(x.shape)}, but its first axis must be the batch; give x[None], "
            "and likewise the data, for a batch of one"
        )


class View(Constrained):
    """A problem made inside a layer. It checks no data, as that would synchronise a GPU."""

    is_view = True

    def __init__(self, f: Function, g: Function, start: Estimate) -> None:
        self.f, self.g, self.c, self.start = f, g, None, start
        self.A = self.B = Identity()
        self.inner_iterations = 1
