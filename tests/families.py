"""Small families for compiled solvers, each with its twin in CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch

from unrolled import functions as F
from unrolled import operators as O
from unrolled.problems import Constrained, Lasso, QuadraticProgram

N = 6


class Family(NamedTuple):
    problem: Any
    twin: Any
    """From a sample's number and a variable to CVXPY's objective and constraints."""

    def exact(self, samples=range(3)):
        found = []
        for s in samples:
            x = cp.Variable(self.problem.start.x.shape[1:])
            objective, constraints = self.twin(s, x)
            posed = cp.Problem(cp.Minimize(objective), constraints)
            posed.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
            found.append((x.value, posed.value))
        return [torch.tensor(np.array(each)) for each in zip(*found, strict=True)]


def wide_box(width):
    """Two linear programs, far from the origin. The rows of the second contradict each other."""
    A, upper = np.array([[1.0, 1], [1, 1], [0, 1]]), np.array([1, np.inf, width])
    lower = np.array([[-np.inf, least, -width] for least in (0.9, 1.02)])
    return QuadraticProgram(
        np.zeros((2, 2)), np.array([1.0, 0]), A, lower=lower, upper=upper
    ), lower


def program_data(count=24, seed=0, rank=N, equations=0, by_sample=False):
    fixed, rng = np.random.default_rng(7), np.random.default_rng(seed)
    root, A = fixed.normal(size=(rank, N)), np.vstack([np.eye(N), fixed.normal(size=(5, N))])
    if by_sample:
        root, A = (
            root + 0.1 * rng.normal(size=(count, rank, N)),
            A * rng.uniform(0.8, 1.2, (count, *A.shape)),
        )
    P = root.swapaxes(-1, -2) @ root + 0.1 * (rank == N) * np.eye(N)
    inside = (A @ rng.normal(size=(count, N, 1)))[..., 0]
    room = rng.uniform(0.2, 1.5, (2, count, N + 5)) * (np.arange(N + 5) < N + 5 - equations)
    room[0, :, N] = np.inf
    return {
        "P": P,
        "q": 3 * rng.normal(size=(count, N)),
        "A": A,
        "lower": inside - room[0],
        "upper": inside + room[1],
    }


def program(count=24, seed=0, is_sparse=False, **options):
    data = program_data(count, seed, **options)

    def twin(s, x):
        P, A = (data[key][s] if data[key].ndim == 3 else data[key] for key in "PA")
        limits = [A @ x <= data["upper"][s], A @ x >= data["lower"][s].clip(min=-1e3)]
        return cp.quad_form(x, cp.psd_wrap(P)) / 2 + data["q"][s] @ x, limits

    given = dict(data)
    for key in "PA" * is_sparse:
        own = data[key]
        given[key] = (
            list(map(scipy.sparse.csr_array, own)) if own.ndim == 3 else scipy.sparse.csr_array(own)
        )
    return Family(QuadraticProgram(**given), twin)


def drawn(count, seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=(count, *shape)))


def lasso(count=24, seed=0, rows=10, positive=False):
    A, b, weights = drawn(rows, 7, N), drawn(count, seed, rows), drawn(count, seed + 1).abs() + 0.2

    def twin(s, x):
        return cp.sum_squares(A.numpy() @ x - b[s].numpy()) / 2 + weights[s].item() * cp.norm1(x), [
            x >= 0
        ] * positive

    return Family(Lasso(A, b, weights, positive), twin)


def nearest(g, twin, A=None, shape=(N,), c=None):
    """Least squares about each sample's b, with this g. `twin` gives its value and constraints."""

    def family(count=24, seed=0):
        b = 2 * drawn(count, seed, *shape)

        def whole(s, x):
            value, constraints = twin(x)
            return cp.sum_squares(x - b[s].numpy()) / 2 + value, constraints

        return Family(Constrained(F.LeastSquares(b), g, A, c=c, x=b), whole)

    return family


def linear(count=24, seed=0):
    slopes = drawn(count, seed, N)
    problem = Constrained(F.Linear(slopes), F.Ball(2.0), MATRIX, x=torch.zeros_like(slopes))
    return Family(problem, lambda s, x: (slopes[s].numpy() @ x, [cp.norm(MATRIX.numpy() @ x) <= 2]))


def own_matrices(count=24, seed=0):
    A, b = drawn(count, seed, 9, N), drawn(count, seed + 1, 9)
    problem = Constrained(F.LeastSquares(b, A), F.L1(0.5), x=torch.zeros(count, N).double())
    return Family(
        problem,
        lambda s, x: (cp.sum_squares(A[s].numpy() @ x - b[s].numpy()) / 2 + cp.norm1(x) / 2, []),
    )


MATRIX, CENTRE = drawn(8, 3, N), drawn(1, 4, N)
STACK = O.Stack([O.Identity(), O.Dense(MATRIX), O.Differences(1)], CENTRE)
FAMILIES = {
    "program": program,
    "equations": lambda *x: program(*x, equations=2),
    "singular": lambda *x: program(*x, rank=3),
    "linear program": lambda *x: program(*x, rank=0),
    "sparse": lambda *x: program(*x, is_sparse=True),
    "changing": lambda *x: program(*x, by_sample=True),
    "changing, sparse": lambda *x: program(*x, by_sample=True, is_sparse=True, equations=1),
    "lasso": lasso,
    "wide lasso": lambda *x: lasso(*x, rows=4),
    "positive lasso": lambda *x: lasso(*x, positive=True),
    "own matrices": own_matrices,
    "linear": linear,
    "terraces": nearest(
        F.L1(0.8), lambda x: (0.8 * cp.norm1(cp.diff(x)), []), O.FiniteDifferences(1)
    ),
    "box": nearest(F.Box(-1.0, 0.5), lambda x: (0, [x >= -1, x <= 0.5])),
    "elastic net": nearest(
        F.ElasticNet(0.7, 2.0), lambda x: (0.7 * cp.norm1(x) + cp.sum_squares(x), [])
    ),
    "simplex": nearest(F.Simplex(2.0), lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "moved ball": nearest(
        F.Translated(F.Ball(1.5), CENTRE), lambda x: (0, [cp.norm(x - CENTRE[0].numpy()) <= 1.5])
    ),
    "offset": nearest(
        2.0 * F.L1(0.3), lambda x: (0.6 * cp.norm1(x - CENTRE[0].numpy()), []), c=CENTRE
    ),
    "columns": nearest(
        F.GroupL21(1.2, dim=1), lambda x: (1.2 * cp.sum(cp.norm(x, axis=0)), []), shape=(2, 3)
    ),
    "blocks": nearest(
        F.SeparableSum([F.Ball(2.0), F.Box(upper=1.0), F.L1(0.3)], STACK.shapes),
        lambda x: (0.3 * cp.norm1(cp.diff(x)), [cp.norm(x) <= 2, MATRIX.numpy() @ x <= 1]),
        STACK,
    ),
}


def cone_model():
    """With parameters in q, in b and in A."""
    x, extra = cp.Variable((3, 2), name="x"), cp.Variable(name="extra", nonneg=True)
    goal, gains = cp.Parameter((3, 2), name="goal"), cp.Parameter(3, name="gains")
    price, radius = cp.Parameter(name="price", nonneg=True), cp.Parameter(name="radius")
    cost = (
        cp.sum_squares(x - goal)
        + price * cp.sum(cp.norm(x, axis=1))
        + cp.square(extra)
        + 3 * radius
    )
    limits = [cp.norm(x[:, 0]) <= radius + extra, gains @ x[:, 1] == 1, x[0, 1] <= 2]
    return cp.Problem(cp.Maximize(2 - cost), limits)


def cone_values(count=24, seed=0, by_sample=False):
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.5, 2, (count, 3)) if by_sample else np.array([1.0, 2.0, 0.5])
    values = {"goal": 2 * rng.normal(size=(count, 3, 2)), "gains": gains}
    return values | {"price": rng.uniform(0.1, 2, count), "radius": rng.uniform(0.2, 2, count)}


def by_clarabel(problem, values, sample):
    for name, parameter in problem.param_dict.items():
        own = np.asarray(values[name])
        parameter.value = own[sample] if own.ndim > parameter.ndim else own
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return {name: x.value for name, x in problem.var_dict.items()}
