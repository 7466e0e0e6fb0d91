"""Compiled solvers beside DAQP and OSQP, on families of quadratic programs.

    python benchmarks/compiled.py FOLDER [--only control others terrain]

FOLDER holds robots/ (.npz files from qpsolvers/mpc_qpbenchmark). It needs daqp and osqp. Each side
has one thread, is set up outside the clock, and starts cold unless a column says warm. The timed
problems are not the trained ones, and every answer is checked.
"""

import statistics
import time
from functools import partial

import numpy as np
import programs
import scipy.sparse
import torch
from common import in_turns, run_jobs, show
from matplotlib.cbook import get_sample_data

import unrolled
from unrolled import algorithms, functions, operators

COUNT, TOL = 1000, 1e-6


def samples_of(family, names):
    """Each sample's inputs, by name."""
    columns = [np.ascontiguousarray(getattr(family, name)) for name in names]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


class Daqp:
    """Rows that are plain bounds on the first unknowns are passed as such."""

    def __init__(self, family):
        import daqp

        first, n = family.part(0), family.P.shape[-1]
        self.plain = n * np.array_equal(first.A[:n], np.eye(n))
        bounds = family.upper.clip(max=1e30), family.lower.clip(min=-1e30)
        self.data = [
            {"f": q, "bupper": u, "blower": b} for q, u, b in zip(family.q, *bounds, strict=True)
        ]
        if family.P.ndim == 3:
            for data, P, A in zip(self.data, family.P, family.A, strict=True):
                data.update(H=P, A=A[self.plain :].copy())
        self.model, self.sense = daqp.Model(), np.zeros(len(first.A), np.intc)
        A, data = np.ascontiguousarray(first.A[self.plain :]), self.data[0]
        self.model.setup(
            np.ascontiguousarray(first.P), data["f"], A, data["bupper"], data["blower"]
        )

    def results(self):
        found = []
        for data in self.data:
            self.model.update(**data, sense=self.sense)
            found.append(self.model.solve())
        return found

    def own_times(self):
        return np.array([x[3]["solve_time"] for x in self.results()])

    def cold(self):
        for data in self.data:
            self.model.update(**data, sense=self.sense)
            self.model.solve()

    def warm(self):
        for data in self.data:
            self.model.update(**data)
            self.model.solve()


def cold(solver, samples):
    for inputs in samples:
        solver(**inputs)


def warm(solver, samples):
    last = None
    for inputs in samples:
        last = solver(**inputs, start=last)


def seconds(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def least_in_turns(*timers, rounds=15):
    """The least that each timer returns. They take turns, as a shared host swings twofold."""
    return np.min([[timer() for timer in timers] for _ in range(rounds)], 0)


def tail(calls):
    """The 99th percentile of the calls' times, each the least of five."""
    return np.percentile(np.min([list(map(seconds, calls)) for _ in range(5)], 0), 99)


def compiled(family):
    """Tuned and learned on the first half, with the seconds that learning took; the other half."""
    seen, unseen = (
        family.part(slice(len(family.upper) // 2)),
        family.part(slice(len(family.upper) // 2, None)),
    )
    tuned = unrolled.compile(seen.posed(), tol=TOL, learn=False)
    torch.set_num_threads(2)
    started = time.perf_counter()
    learned = unrolled.compile(seen.posed(), tol=TOL, progress=False)
    torch.set_num_threads(1)
    return tuned, learned, time.perf_counter() - started, unseen


def require_same(solution, answers):
    errors = np.linalg.norm(solution.x - answers, axis=1) / np.linalg.norm(answers, axis=1).clip(
        1e-9
    )
    assert solution.converged.all() and errors.max() < 1e-3, errors.max()


def pair(ours, theirs):
    return f"{1e6 * ours:.3g} / {float(f'{1e6 * theirs:.3g}'):,g} ({theirs / ours:.1f}×)"


def against_daqp(name, family, loop=None):
    """A row of the table, and its ratios."""
    tuned, learned, training, unseen = compiled(family)
    peer, count = Daqp(unseen), len(unseen.q)
    batch = {key: np.ascontiguousarray(getattr(unseen, key)) for key in learned.inputs}
    samples = samples_of(unseen, list(learned.inputs))
    for solver in (tuned, learned):
        require_same(solver(**batch), np.stack([x[0] for x in peer.results()]))
    runs = (
        partial(learned, **batch),
        partial(tuned, **batch),
        partial(cold, learned, samples),
        peer.cold,
    )
    timers = *(partial(seconds, run) for run in runs), lambda: peer.own_times().sum()
    ours, untrained, calls, their_calls, their_own = least_in_turns(*timers) / count
    # With matrices of its own, a sample's work begins in `update`, which DAQP does not count.
    theirs = their_own if family.P.ndim == 2 else their_calls
    tails = (
        tail([partial(learned, **x) for x in samples]),
        tail(
            [
                lambda x=x: (peer.model.update(**x, sense=peer.sense), peer.model.solve())
                for x in peer.data
            ]
        ),
    )
    row, ratios = (
        [name, pair(ours, theirs), pair(calls, their_calls), pair(*tails), ""],
        [theirs / ours, their_calls / calls],
    )
    if loop is not None:
        loops = partial(warm, learned, samples_of(loop, list(learned.inputs))), Daqp(loop).warm
        times = least_in_turns(*(partial(seconds, run) for run in loops))
        row[-1], ratios = pair(*(x / len(loop.q) for x in times)), [*ratios, times[1] / times[0]]
    is_kept = not np.array_equal(*(x(**batch).iterations for x in (tuned, learned)))
    gain = untrained / ours if is_kept else 1.0
    repaid = f"{training / (untrained - ours):.0e}" if gain > 1 else ""
    return [*row, f"{gain:.2f}×" if is_kept else "left out", f"{training:.0f} s", repaid], [
        *ratios,
        gain,
    ]


HEADER = [
    "µs, ours / DAQP's",
    "in a batch",
    "one call",
    "its 99th percentile",
    "warm, in closed loop",
]
HEADER += ["what learning adds", "to compile, on two cores", "solves that repay it"]


def control(folder):
    generator, robots = np.random.default_rng(1), folder / "robots"
    families = programs.families(folder, 2 * COUNT)
    families["long masses"] = programs.masses(2 * COUNT, generator, 12, 24)
    loops = [programs.robot_in_closed_loop(robots, prefix) for prefix in ("LIPMWALK", "WHLIPBAL")]
    loops += [programs.masses_in_closed_loop(5, generator, *sizes) for sizes in ((6, 12), (12, 24))]
    rows, ratios = zip(*map(against_daqp, families, families.values(), loops), strict=True)
    batch, call, loop, gain = (
        f"{statistics.geometric_mean(x):.2f}×" for x in zip(*ratios, strict=True)
    )
    show(HEADER, [*rows, ["geometric mean", batch, call, "", loop, gain, "", ""]])


def osqp_answers(solver, family):
    answers = []
    for lower, upper in zip(family.lower, family.upper, strict=True):
        solver.update(l=lower, u=upper)
        answers.append(solver.solve(raise_error=False).x.copy())
    return np.stack(answers)


def others(folder):
    import osqp

    generator = np.random.default_rng(2)
    families = {
        "quadrotor": programs.quadrotor(2 * COUNT, generator),
        "crowded box": programs.crowded(2 * COUNT, generator),
        "masses, a matrix for each": programs.changing_masses(400, generator),
    }
    show(HEADER, [against_daqp(*each)[0] for each in families.items()])
    _, solver, _, unseen = compiled(programs.sparse_masses(2 * COUNT, generator))
    peer, first = osqp.OSQP(), unseen.part(0)
    P, A = map(scipy.sparse.csc_matrix, (first.P, first.A))
    peer.setup(
        P, first.q, A, *first[3:], eps_abs=TOL, eps_rel=TOL, warm_starting=False, verbose=False
    )
    run = partial(solver, lower=unseen.lower, upper=unseen.upper)
    require_same(run(), osqp_answers(peer, unseen))
    times = in_turns(
        run,
        partial(cold, solver, samples_of(unseen, ["lower", "upper"])),
        partial(osqp_answers, peer, unseen),
        rounds=3,
    )
    batch, calls, theirs = (x / COUNT for x in times)
    show(
        ["µs, ours / OSQP's", "in a batch", "one call"],
        [["masses, states kept", pair(batch, theirs), pair(calls, theirs)]],
    )


def terrain(folder):
    def flatten(b):
        f, g = functions.LeastSquares(b), functions.L1(100.0)
        return unrolled.problems.Constrained(f, g, operators.FiniteDifferences(1), x=b)

    metres = torch.tensor(get_sample_data("jacksboro_fault_dem.npz")["elevation"]).double()
    seen, profile = flatten(metres[:250, :100]), metres[300:301, :100].clone()
    with torch.enable_grad():
        network = unrolled.fit(unrolled.unroll(algorithms.ip_admm(), 10), seen, progress=False)
    solver, one = unrolled.compile(seen, network, tol=None), flatten(profile)
    assert torch.allclose(solver(one).x, network(one), 1e-9)
    runs = partial(solver, target=profile[0].numpy()), partial(solver, one), partial(network, one)
    by_name, posed, theirs = in_turns(*runs)
    header = ["µs, compiled / the network", "from an array", "from a problem"]
    show(
        header, [["ten layers on one terrain profile", pair(by_name, theirs), pair(posed, theirs)]]
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_jobs(__doc__, [control, others, terrain])
