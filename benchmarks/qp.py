"""`qp` beside other solvers: on Maros and Mészáros's programs, on batches, and with learned layers.

    python benchmarks/qp.py FOLDER [--only single filled_in batches gradients learned]

FOLDER holds small/ and large/ (.mat files from qpsolvers/maros_meszaros_qpbenchmark), optima.csv,
and robots/ (.npz files from qpsolvers/mpc_qpbenchmark). It needs osqp, piqp, daqp, qpth and
cvxpylayers.
"""

import csv
import statistics
from functools import partial

import compiled
import numpy as np
import programs
import scipy.sparse
import torch
from common import in_turns, run_jobs, seconds, show

import unrolled
from unrolled import algorithms

TOL, DEPTH = 1e-6, 8


def by_unrolled(program):
    solution = program.solved(tol=TOL)
    return solution.x.numpy(), bool(solution.converged)


def set_up_osqp(P, q, A, lower, upper):
    import osqp

    solver, (P, A) = osqp.OSQP(), map(scipy.sparse.csc_matrix, (P, A))
    solver.setup(P, q, A, lower, upper, eps_abs=TOL, eps_rel=TOL, verbose=False)
    return solver


def by_osqp(program):
    result = set_up_osqp(*program).solve(raise_error=False)
    return result.x, result.info.status == "solved"


def by_piqp(program):
    import piqp

    (P, q, A, lower, upper), solver = program, piqp.SparseSolver()
    equal, A = lower == upper, A.tocsr()
    rest = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver.settings.eps_abs = solver.settings.eps_rel = TOL
    solver.setup(P, q, A[equal].tocsc(), upper[equal], A[rest].tocsc(), lower[rest], upper[rest])
    is_solved = solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x, is_solved


def is_right(program, x, optimum):
    P, q, A, lower, upper = program
    excess = np.maximum(lower - A @ x, A @ x - upper) / (1 + abs(A) @ np.abs(x))
    return excess.max() <= 1e-4, x @ (P @ x / 2 + q) - optimum


def single(folder):
    with (folder / "optima.csv").open() as file:
        optima = {(x["set"], x["name"]): float(x["optimum"]) for x in csv.DictReader(file)}
    rows = []
    for name, solver in {"qp": by_unrolled, "OSQP": by_osqp, "PIQP": by_piqp}.items():
        solved, false, times = {"small": 0, "large": 0}, 0, []
        for (size, stem), optimum in optima.items():
            program, constant = programs.maros_meszaros(folder / size / f"{stem}.mat")
            x, claims = solver(program)
            is_feasible, miss = is_right(program, x, optimum - constant) if claims else (False, 0)
            right = is_feasible and abs(miss) <= 1e-4 * (1 + abs(optimum))
            solved[size], false = solved[size] + right, false + (claims and not right)
            times.append(seconds(partial(solver, program), 0.1))
        mean = 1e3 * statistics.geometric_mean(times)
        rows.append([name, *map(str, (*solved.values(), false)), f"{mean:.1f}"])
    show(["solver", "small solved", "large solved", "false successes", "ms"], rows)


def filled_in(folder):
    """Random patterns, whose factors are nearly dense."""
    draws, rows = np.random.default_rng(0), []

    def matrix(height, width, in_a_row):
        pattern = scipy.sparse.random(height, width, in_a_row / width, "csc", random_state=draws)
        pattern.data = draws.normal(size=pattern.nnz)
        return pattern

    for n, m in (4000, 2000), (4000, 4000), (1500, 3000):
        root = matrix(n, n, 3)
        P, q = root @ root.T + 0.01 * scipy.sparse.eye(n), draws.normal(size=n)
        A, lower, upper = matrix(m, n, 5), -draws.random(m), draws.random(m)
        ours = partial(unrolled.qp, P, q, A, lower=lower, upper=upper)
        theirs = partial(by_osqp, (P, q, A, lower, upper))
        assert np.allclose(ours().x, theirs()[0], atol=1e-2)
        rows.append([f"{n}, {m}", *(f"{x:.1f}" for x in in_turns(ours, theirs, rounds=1))])
    show(["unknowns, rows", "qp, s", "OSQP, s"], rows)


def osqp_loop(family):
    solver, answers = set_up_osqp(*family.part(0)), []
    for q, lower, upper in zip(family.q, family.lower, family.upper, strict=True):
        solver.update(q=q, l=lower, u=upper)
        answers.append(solver.solve(raise_error=False).x.copy())
    return np.stack(answers)


def batches(folder):
    rows = []
    for name, family in programs.families(folder, 1000).items():
        ours, daqp = family.solved(), compiled.Daqp(family)
        assert ours.converged.all() and np.allclose(
            ours.x, [x[0] for x in daqp.results()], 1e-3, 1e-3
        )
        ours, *others = (
            1e3 * x
            for x in in_turns(family.solved, partial(osqp_loop, family), daqp.cold, rounds=3)
        )
        rows.append([name, f"{ours:.1f}", *(f"{x:.0f} ({x / ours:.1f}×)" for x in others)])
    show(["1,000 programs, ms", "qp", "warm OSQP loop", "DAQP loop"], rows)


def layers_for(family):
    """Functions of q, which each give x."""
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer
    from qpth.qp import QPFunction

    G, h = np.vstack([family.A, -family.A]), np.hstack([family.upper, -family.lower])
    is_bound = np.isfinite(h[0])
    G, h, P, none = *map(torch.tensor, (G[is_bound], h[:, is_bound], family.P)), torch.empty(0)
    x, slope, limit = cvxpy.Variable(len(P)), cvxpy.Parameter(len(P)), cvxpy.Parameter(len(G))
    cost = cvxpy.quad_form(x, cvxpy.psd_wrap(family.P)) / 2 + slope @ x
    posed = cvxpy.Problem(cvxpy.Minimize(cost), [G.numpy() @ x <= limit])
    layer = CvxpyLayer(posed, [slope, limit], [x])
    return {
        "qp": lambda q: family._replace(q=q).solved().x,
        "qpth": lambda q: QPFunction(TOL, verbose=-1)(P, q, G, h, none.double(), none.double()),
        "cvxpylayers": lambda q: layer(q, h)[0],
    }


@torch.enable_grad()
def there_and_back(layer, q):
    layer(torch.tensor(q, requires_grad=True)).square().sum().backward()


def gradients(folder):
    rows = []
    for name, family in programs.families(folder, 100).items():
        layers = layers_for(family).values()
        ours, *others = (1e3 * seconds(partial(there_and_back, x, family.q)) for x in layers)
        rows.append([name, f"{ours:.1f}", *(f"{x:.0f} ({x / ours:.0f}×)" for x in others)])
    show(["100 programs, forward and backward, ms", "qp", "qpth", "cvxpylayers"], rows)


def learned(folder):
    rows, generator = [], np.random.default_rng(0)
    for name in ("masses", "crowded"):
        family = getattr(programs, name)(1500, generator)
        seen, unseen = family.part(slice(500)), family.part(slice(500, None))
        network = unrolled.unroll(algorithms.freed_admm(), DEPTH)
        unrolled.fit(network, seen.posed(), steps=100, progress=False)
        times = in_turns(*(partial(unseen.solved, model=x) for x in (None, network)))
        rows.append([name, *(f"{1e3 * x:.1f}" for x in times)])
    show(["1,000 programs, ms", "qp", f"with {DEPTH} learned layers first"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_jobs(__doc__, [single, filled_in, batches, gradients, learned])
