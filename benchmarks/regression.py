"""`lasso` and its path for one right-hand side: python benchmarks/regression.py [FOLDER]

FOLDER may hold real sets, as .npz files with X and y, or in libsvm's format.
"""

import math
import os
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from itertools import product
from pathlib import Path

import numpy as np
import scipy.signal
import scipy.sparse
from common import in_turns, machine, seconds, show
from sklearn.datasets import load_svmlight_file
from threadpoolctl import threadpool_info, threadpool_limits

import unrolled

ERROR = 1e-6
SHAPES = [(250, 500), (100, 5000), (1000, 10_000), (20_000, 200)]
CORRELATED_SHAPES = [(400, 500), (200, 5000), (10_000, 400)]
PATH = 50


def gaussian(random: np.random.Generator, rows: int, columns: int, correlation: float) -> tuple:
    A = scipy.signal.lfilter([1], [1, -correlation], random.normal(size=(rows, columns)))
    x = random.normal(size=columns) * (random.random(columns) < min(rows, columns) / 10 / columns)
    b = A @ x
    b += 0.1 * b.std() * random.normal(size=rows)
    return f"{rows}×{columns}, correlation {correlation}", np.asfortranarray(A), b


def cases(folder: Path | None) -> Iterator[tuple]:
    """With the number by which the largest useful weight is divided."""
    yield from ((*problem, share) for problem in problems(folder) for share in (10, 100))
    random = np.random.default_rng(1)
    for shape, correlation in product(CORRELATED_SHAPES, (0.5, 0.9)):
        yield *gaussian(random, *shape, correlation), 25


def problems(folder: Path | None) -> Iterator[tuple]:
    """Dense matrices are stored by columns, which is what the peers want."""
    random = np.random.default_rng(0)
    for shape in SHAPES:
        yield gaussian(random, *shape, 0.5)
    for path in sorted(folder.iterdir()) if folder else []:
        if path.suffix == ".npz":
            A, b = (np.load(path)[key] for key in "Xy")
            A = np.asfortranarray((A - A.mean(0)) / A.std(0))
        else:
            A, b = load_svmlight_file(path)
            A = A.tocsc()
            A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
        yield f"{path.stem}, {A.shape[0]}×{A.shape[1]}", A, b - b.mean()


def peers(A, b, weight: float) -> dict[str, Callable[[float], np.ndarray]]:
    import adelie
    import celer
    import skglm
    from sklearn import linear_model

    alpha, options = weight / len(b), {"fit_intercept": False}
    is_tall = A.shape[0] > A.shape[1]

    def by_adelie(tol: float) -> np.ndarray:
        X = adelie.matrix.sparse(A) if scipy.sparse.issparse(A) else A
        path = {"lmda_path": np.array([alpha]), "early_exit": False, "progress_bar": False}
        fit = adelie.grpnet(X, adelie.glm.gaussian(b), intercept=False, tol=tol, **path)
        return fit.betas[-1].toarray()[0]

    def fitted(kind: type, **own: object) -> Callable[[float], np.ndarray]:
        return lambda tol: kind(alpha=alpha, tol=tol, **options, **own).fit(A, b).coef_

    return {
        "scikit-learn": fitted(
            linear_model.Lasso, max_iter=10**5, precompute=is_tall, copy_X=False
        ),
        "celer": fitted(celer.Lasso),
        "skglm": fitted(skglm.Lasso),
        "adelie": by_adelie,
    }


def times_to_error(solvers: list[Callable[[float], np.ndarray]], error_of: Callable) -> list[float]:
    """Each at the loosest of its own tolerances that gets there."""
    tols, runs = 10.0 ** -np.arange(1, 15), {}
    for number, solve in enumerate(solvers):
        if tol := next((tol for tol in tols if error_of(solve(tol)) <= ERROR), None):
            runs[number] = partial(solve, tol)
    times = dict(zip(runs, in_turns(*runs.values(), rounds=3), strict=True))
    with threadpool_limits(1, "blas"):  # which often suits the peers better
        peers = {number: run for number, run in runs.items() if number}
        alone = dict(zip(peers, in_turns(*peers.values(), rounds=3), strict=True))
    return [min(x.get(n, math.inf) for x in (times, alone)) for n in range(len(solvers))]


def row(name: str, A, b: np.ndarray, share: int) -> tuple[list[str], float]:
    weight = np.abs(A.T @ b).max() / share

    def ours(tol: float) -> np.ndarray:
        return unrolled.lasso(A, b, weight, tol=tol).x.numpy()

    def objective(x: np.ndarray) -> float:
        return np.sum((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum()

    best = objective(ours(1e-11))
    solvers = [ours, *peers(A, b, weight).values()]
    own, *others = times_to_error(solvers, lambda x: objective(x) / best - 1)
    theirs, peer = min(zip(others, peers(A, b, weight), strict=True))
    passes = own / seconds(lambda: A.T @ b, 0.05)
    cells = (
        f"{1000 * own:.1f}",
        f"{passes:.0f}",
        peer,
        f"{1000 * theirs:.1f}",
        f"{theirs / own:.1f}×",
    )
    return [name, f"1/{share}", *cells], theirs / own


def path_peers(A, b, weights: np.ndarray) -> dict[str, Callable[[float], np.ndarray]]:
    import adelie
    import celer
    import skglm
    from sklearn import linear_model

    alphas = weights / len(b)

    def by_adelie(tol: float) -> np.ndarray:
        X = adelie.matrix.sparse(A) if scipy.sparse.issparse(A) else A
        path = {"lmda_path": alphas, "early_exit": False, "progress_bar": False}
        return adelie.grpnet(
            X, adelie.glm.gaussian(b), intercept=False, tol=tol, **path
        ).betas.toarray()

    options = {"alphas": alphas, "copy_X": False, "max_iter": 10**5}
    return {
        "scikit-learn": lambda tol: linear_model.lasso_path(A, b, tol=tol, **options)[1].T,
        "celer": lambda tol: celer.celer_path(A, b, "lasso", alphas=alphas, tol=tol)[1].T,
        "skglm": lambda tol: skglm.Lasso(fit_intercept=False, tol=tol).path(A, b, alphas)[1].T,
        "adelie": by_adelie,
    }


def path_row(name: str, A, b: np.ndarray) -> list[str]:
    """The error is the worst along the path."""
    exact = unrolled.lasso_path(A, b, count=PATH, tol=1e-10)
    weights = exact.weights.numpy()

    def objectives(x: np.ndarray) -> np.ndarray:
        return np.square(A @ x.T - b[:, None]).sum(0) / 2 + weights * np.abs(x).sum(1)

    best, rivals = objectives(exact.x.numpy()), path_peers(A, b, weights)
    solvers = [lambda tol: unrolled.lasso_path(A, b, weights, tol=tol).x.numpy(), *rivals.values()]
    own, *others = times_to_error(solvers, lambda x: (objectives(x) / best - 1).max())
    theirs, peer = min(zip(others, rivals, strict=True))
    return [name, f"{1000 * own:.0f}", peer, f"{1000 * theirs:.0f}", f"{theirs / own:.1f}×"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_getaffinity"):  # adelie's import pins every later thread to one core
        cores = os.sched_getaffinity(0)
        import_module("adelie")
        os.sched_setaffinity(0, cores)
    print(machine())
    print("BLAS:", *{f"{x['internal_api']} {x.get('architecture')}" for x in threadpool_info()})
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else None
    rows, ratios = zip(*(row(*case) for case in cases(folder)), strict=True)
    show(["A", "weight", "ours, ms", "in passes over A", "fastest peer", "its ms", "ratio"], rows)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.1f}×")
    show(
        [f"A, {PATH} weights", "ours, ms", "fastest peer", "its ms", "ratio"],
        [path_row(*problem) for problem in problems(folder)],
    )
