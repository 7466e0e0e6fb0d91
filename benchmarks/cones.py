"""Compiled solvers beside Clarabel, SCS, Moreau and cvxpylayers, on cone programs.

    python benchmarks/cones.py [--plot FILE]

Each side has one thread, is set up outside the clock, and starts cold. The peers get the matrices,
and not CVXPY's overhead. Each runs at the loosest tolerance that puts nine answers in ten within
1e-4 on the training problems; the timed problems are others.
"""

import os

os.environ |= dict.fromkeys(["RAYON_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")

import argparse
import statistics
import time
import warnings
from functools import partial

import numpy as np
import scipy.sparse
import torch
from common import in_turns, machine, show
from cone_models import FAMILIES
from matplotlib.figure import Figure

import unrolled
from unrolled.functions import on_host

TRAINED, TIMED, FOR_TOLERANCE = 600, 200, 60
TOLERANCES = [x * 10.0**-power for power in range(2, 10) for x in (1, 0.3)]


class Batch:
    """Some of a family, as each solver takes it, with the scored variable's true values."""

    def __init__(self, problem, name, values):
        self.values, self.name, self.posed = values, name, unrolled.from_cvxpy(problem, **values)
        self.samples = [
            dict(zip(values, x, strict=True)) for x in zip(*values.values(), strict=True)
        ]
        posed, count = self.posed, len(self.samples)
        self.P = scipy.sparse.csc_matrix(on_host(posed.f.root.square.matrix))
        self.A = -scipy.sparse.csc_matrix(on_host(posed.A.matrix))
        self.q, self.b = (x.expand(count, -1).contiguous().numpy() for x in (posed.f.q, -posed.c))
        (self.zero, _), (self.nonnegative, _), *shapes = posed.g.shapes
        self.sizes = [size for groups, size in shapes for _ in range(groups)]
        self.places = posed.naming.variables[name].ravel()
        self.truth = by_clarabel(self, 1e-11)[0]()

    def errors(self, answers):
        misses = np.linalg.norm(answers.reshape(self.truth.shape) - self.truth, axis=1)
        return misses / np.linalg.norm(self.truth, axis=1)

    def share_right(self, answers):
        return np.mean(self.errors(answers) <= 1e-4)


def looped(batch, solve):
    def run():
        return np.stack(
            [np.asarray(solve(q, b))[batch.places] for q, b in zip(batch.q, batch.b, strict=True)]
        )

    return run, run


def by_clarabel(batch, tol):
    """Calls that solve the batch at once, and one problem at a time."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones = [clarabel.ZeroConeT(batch.zero), clarabel.NonnegativeConeT(batch.nonnegative)]
    cones += map(clarabel.SecondOrderConeT, batch.sizes)
    upper = scipy.sparse.triu(batch.P, format="csc")
    solver = clarabel.DefaultSolver(upper, batch.q[0], batch.A, batch.b[0], cones, settings)
    return looped(batch, lambda q, b: solver.update(q=q, b=b) or solver.solve().x)


def by_scs(batch, tol):
    import scs

    data = {"P": batch.P, "A": batch.A, "b": batch.b[0], "c": batch.q[0]}
    cones = {"z": batch.zero, "l": batch.nonnegative, "q": batch.sizes}
    options = {"eps_abs": tol, "eps_rel": tol, "verbose": False, "linear_solver": "qdldl"}
    solver = scs.SCS(data, cones, **options)
    return looped(
        batch, lambda q, b: solver.update(b=b, c=q) or solver.solve(warm_start=False)["x"]
    )


def by_moreau(batch, tol):
    import moreau

    def solver_for(count):
        P, A, (m, n) = batch.P.tocsr(), batch.A.tocsr(), batch.A.shape
        cones = moreau.Cones(
            num_zero_cones=batch.zero, num_nonneg_cones=batch.nonnegative, so_cone_dims=batch.sizes
        )
        own = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        settings = moreau.Settings(device="cpu", batch_size=count, ipm_settings=own)
        solver = moreau.CompiledSolver(
            n, m, P.indptr, P.indices, A.indptr, A.indices, cones, settings
        )
        solver.setup(P.data, A.data)
        return solver

    whole, one = solver_for(len(batch.q)), solver_for(1)
    return lambda: whole.solve(batch.q, batch.b).x[:, batch.places], looped(
        batch, lambda q, b: one.solve(q[None], b[None]).x[0]
    )[0]


def by_compiled(solver, batch, tol):
    def calls():
        return np.stack([solver(**x, tol=tol).variables[batch.name] for x in batch.samples])

    return lambda: solver(**batch.values, tol=tol).variables[batch.name], calls


def loosest(make, batch):
    return next(
        (x for x in TOLERANCES if batch.share_right(make(batch, x)[0]()) >= 0.9), TOLERANCES[-1]
    )


def batches_of(family, timed=TIMED):
    """The training problems, some of them for choosing a tolerance, and those that are timed."""
    problem, name, values = family(TRAINED + timed, np.random.default_rng(0))
    seen, few, unseen = (
        {key: x[part] for key, x in values.items()}
        for part in (slice(TRAINED), slice(FOR_TOLERANCE), slice(TRAINED, None))
    )
    return (
        problem,
        unrolled.from_cvxpy(problem, **seen),
        Batch(problem, name, few),
        Batch(problem, name, unseen),
    )


def there_and_back(layer, batch):
    values = {key: torch.tensor(x, requires_grad=True) for key, x in batch.values.items()}
    layer(values).square().sum().backward()
    return torch.cat([x.grad.flatten(1) for x in values.values()], 1)


def finite_differences(solver, batch, step=1e-4):
    """A random direction for each sample, and the slope of the squares along it."""
    generator = np.random.default_rng(0)
    moves = {key: x.std() * generator.normal(size=x.shape) for key, x in batch.values.items()}

    def squares(length):
        moved = {key: x + length * moves[key] for key, x in batch.values.items()}
        return (
            np.square(solver(**moved, tol=1e-8).variables[batch.name])
            .reshape(len(batch.q), -1)
            .sum(1)
        )

    return np.hstack([x.reshape(len(x), -1) for x in moves.values()]), (
        squares(step) - squares(-step)
    ) / (2 * step)


def layers_for(problem, batch, solver, tolerances):
    from cvxpylayers.torch import CvxpyLayer

    given = [problem.param_dict[key] for key in batch.values], [problem.var_dict[batch.name]]
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerances["Moreau"])
    theirs = {
        "Moreau": CvxpyLayer(problem, *given, solver="MOREAU", solver_args={"ipm_settings": tight}),
        "diffcp": CvxpyLayer(
            problem,
            *given,
            solver_args={"eps": tolerances["SCS"], "n_jobs_forward": 1, "n_jobs_backward": 1},
        ),
    }
    layers = {"learned": lambda x: solver(**x, tol=tolerances["learned"]).variables[batch.name]}
    return layers | {
        key: lambda x, layer=layer: layer(*x.values())[0] for key, layer in theirs.items()
    }


def trained(seen, tol=1e-5):
    torch.set_num_threads(2)
    solver = unrolled.compile(seen, tol=tol, progress=False)
    torch.set_num_threads(1)
    return solver


def measured(family):
    problem, seen, few, unseen = batches_of(family)
    started, learned = time.perf_counter(), trained(seen)
    training, tuned = time.perf_counter() - started, unrolled.compile(seen, tol=1e-5, learn=False)
    makers = {"learned": partial(by_compiled, learned), "tuned": partial(by_compiled, tuned)}
    makers |= {"Clarabel": by_clarabel, "SCS": by_scs, "Moreau": by_moreau}
    tolerances = {name: loosest(make, few) for name, make in makers.items()}
    runs = {name: make(unseen, tolerances[name]) for name, make in makers.items()}
    shares = {name: unseen.share_right(pair[0]()) for name, pair in runs.items()}
    distinct = list(dict.fromkeys(run for pair in runs.values() for run in pair))
    seconds = dict(zip(distinct, in_turns(*distinct, rounds=3), strict=True))
    times = {name: [1e6 * seconds[run] / TIMED for run in pair] for name, pair in runs.items()}
    both, faults, (directions, slopes) = {}, {}, finite_differences(learned, few)
    for key, layer in layers_for(problem, few, learned, tolerances).items():
        started, found = time.perf_counter(), there_and_back(layer, few)
        both[key] = 1e6 * (time.perf_counter() - started) / FOR_TOLERANCE
        faults[key] = np.median(np.abs((found.numpy() * directions).sum(1) / slopes - 1))
    layers = layers_for(problem, few, learned, tolerances)
    quick = [partial(there_and_back, layers[key], unseen) for key in ("learned", "Moreau")]
    both["learned"], both["Moreau"] = (1e6 * x / TIMED for x in in_turns(*quick, rounds=3))
    assert faults["learned"] < 0.01
    gradients = {key: f"{x:,.0f} ({faults[key]:.0e})" for key, x in both.items()}
    gradients["SCS"] = gradients["diffcp"]
    counts = learned(**unseen.values, tol=tolerances["learned"]).iterations
    rows = [
        [
            family.__name__,
            name,
            f"{tolerances[name]:.0e}",
            f"{shares[name]:.0%}",
            *(f"{x:,.0f}" for x in times[name]),
            gradients.get(name, ""),
        ]
        for name in makers
    ]
    fastest = np.min([times[name] for name in ("Clarabel", "SCS", "Moreau")], 0)
    ratios = [
        *(fastest / times["learned"]),
        times["tuned"][0] / times["learned"][0],
        min(both["Moreau"], both["diffcp"]) / both["learned"],
    ]
    repaid = 1e6 * training / (times["tuned"][0] - times["learned"][0])
    notes = [
        ", ".join(f"{x:.0f}" for x in np.percentile(counts, [50, 99, 100])),
        f"{training:.0f} s",
        f"{repaid:.0e}",
    ]
    return rows, ratios, notes


def plot(path):
    """Each point is a tolerance."""
    figure = Figure((10, 3.1), layout="constrained")
    for axes, family in zip(figure.subplots(1, 3, sharey=True), FAMILIES, strict=True):
        _, seen, _, unseen = batches_of(family, 60)
        learned = trained(seen)
        makers = {"unrolled, learned": partial(by_compiled, learned), "Clarabel": by_clarabel}
        for name, make in (makers | {"SCS": by_scs, "Moreau": by_moreau}).items():
            points = []
            for tol in 10.0 ** -np.arange(2, 10 if name in ("Clarabel", "Moreau") else 7):
                run = make(unseen, tol)[0]
                error = np.percentile(unseen.errors(run()), 90)
                started = time.perf_counter()
                run()
                points.append((1e6 * (time.perf_counter() - started) / len(unseen.q), error))
            axes.loglog(*zip(*points, strict=True), "o-", label=name, markersize=4)
        axes.set(title=family.__name__, xlabel="µs for each problem, on one thread", ylim=(1e-7, 1))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative error, 90th percentile")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def tables():
    rows, ratios, notes = zip(*map(measured, FAMILIES), strict=True)
    header = [
        "µs for each problem",
        "solver",
        "tolerance",
        "within 1e-4",
        "in a batch",
        "one call",
        "with the gradient (its median error)",
    ]
    show(header, [row for own in rows for row in own])
    means = [statistics.geometric_mean(x) for x in zip(*ratios, strict=True)]
    names, header = (
        [*(x.__name__ for x in FAMILIES), "geometric mean"],
        ["against the fastest", *header[4:6]],
    )
    header += [
        "what learning adds",
        "with the gradient",
        "iterations: median, 99%, worst",
        "to learn, on two cores",
        "solves that repay it",
    ]
    lines = zip(names, [*ratios, means], [*notes, [""] * 3], strict=True)
    show(header, [[name, *(f"{x:.1f}×" for x in own), *rest] for name, own, rest in lines])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="draw error against time in this file, and print no table")
    path = parser.parse_args().plot
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(machine(), end="\n\n")
    tables() if path is None else plot(path)
