"""Ten learned layers beside tuned ADMM, on families of problems in different units.

    python benchmarks/families.py [--scales 1e-4 1 1e4] [--only NAME] [--layers NAME]

Each family is split into problems to fit and tune on, and unseen ones to score. The real data come
with Matplotlib.
"""

import argparse
import statistics
import time

import numpy as np
import torch
from common import machine, show
from matplotlib.cbook import get_sample_data

import unrolled
from unrolled import algorithms
from unrolled import functions as F
from unrolled.operators import FiniteDifferences, Mask
from unrolled.problems import Constrained
from unrolled.training.families import gathered
from unrolled.training.tuning import error

COUNT, UNSEEN = 500, 150


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def correlated(rows, columns):
    lags = (torch.arange(columns)[:, None] - torch.arange(columns)).abs().double()
    return normal(rows, columns) @ torch.linalg.cholesky(0.6**lags).T / rows**0.5


def group_lasso(scale):
    A, x = correlated(40, 90), normal(COUNT, 30, 3) * (torch.rand(COUNT, 30, 1) < 0.15)
    b = x.flatten(1) @ A.T + 0.05 * normal(COUNT, 40)
    groups = F.SeparableSum([F.GroupL21(0.2 * scale**2)], [(30, 3)])
    return Constrained(F.LeastSquares(scale * b, scale * A), groups, x=0 * x.flatten(1))


def box(scale):
    A, x = correlated(60, 40), 0.5 + 0.6 * normal(COUNT, 40)
    b = x @ A.T + 0.1 * normal(COUNT, 60)
    return Constrained(F.LeastSquares(scale * b, scale * A), F.Box(0.0, 1.0), x=0 * x)


def logistic(scale):
    A, x = 10 * correlated(100, 20), normal(COUNT, 20)
    labels = (0.5 * x @ A.T + normal(COUNT, 100)).sign()
    return Constrained(F.SquaredL2(0.3 * scale**2), F.Logistic(labels), scale * A, x=0 * x)


def completion(scale):
    whole, seen = normal(COUNT, 12, 2) @ normal(COUNT, 2, 12), torch.rand(COUNT, 12, 12) < 0.6
    fit = F.LeastSquares(scale * seen * (whole + 0.1 * normal(COUNT, 12, 12)), Mask(seen))
    return Constrained(fit, F.Nuclear(0.4 * scale), x=0 * whole)


def deviations(scale):
    A, x = correlated(60, 15), normal(COUNT, 15)
    b = x @ A.T + 0.05 * normal(COUNT, 60) + normal(COUNT, 60) * (torch.rand(COUNT, 60) < 0.1)
    return Constrained(F.Zero(), F.L1(), A, c=scale * b, x=0 * x)


def two_matrices(scale):
    A, D, x = correlated(50, 30), correlated(40, 30), normal(COUNT, 30)
    b = x @ A.T + 0.1 * normal(COUNT, 50)
    return Constrained(F.LeastSquares(scale * b, scale * A), F.L1(0.2 * scale**2), D, x=0 * x)


def portfolio(scale):
    """Track the S&P 500 with six shares, over each window of 24 months."""
    table = np.genfromtxt(get_sample_data("Stocks.csv", asfileobj=False), delimiter=",")[2:]
    prices = torch.tensor(table[:, [1, 2, 3, 4, 8, 10, 9]])
    returns = prices[prices.isfinite().all(1)].log().diff(dim=0)
    windows = scale * returns.unfold(0, 24, 1).mT
    fit = F.LeastSquares(windows[..., -1], windows[..., :-1])
    return Constrained(fit, F.Simplex(), x=0 * windows[:, 0, :-1])


def terrain(scale):
    """Total variation along the rows of an elevation map, in metres."""
    heights = torch.tensor(get_sample_data("jacksboro_fault_dem.npz")["elevation"]).double()
    rows = scale * heights[:, :400].reshape(-1, 100)[::2]
    rows = rows - rows.mean(1, keepdim=True)
    return Constrained(F.LeastSquares(rows), F.L1(100 * scale), FiniteDifferences(1), x=rows)


FAMILIES = {
    "group lasso": group_lasso,
    "box-constrained least squares": box,
    "logistic regression": logistic,
    "matrix completion": completion,
    "least absolute deviations": deviations,
    "analysis lasso, two dense matrices": two_matrices,
    "portfolio on the simplex (real)": portfolio,
    "TV of terrain profiles (real)": terrain,
}
LAYERS = {
    "ip_admm": (algorithms.ip_admm, algorithms.admm),
    "freed_ip_admm": (algorithms.freed_ip_admm, algorithms.relaxed_admm),
    "anderson_admm": (algorithms.anderson_admm, algorithms.relaxed_admm),
}


def measure(make, scale, layers):
    """For each layer, its baseline's error over its own, and the seconds that `fit` took."""
    torch.manual_seed(0)
    problem = make(scale)
    # The unseen problems are the last ones, so that real windows hardly overlap the others.
    order = torch.arange(len(problem.start.x))
    seen, unseen = map(problem.select_samples, (order[:-UNSEEN], order[-UNSEEN:]))
    unseen, baselines, results = gathered(unseen, None, solved=True), {}, {}
    for name in layers:
        layer, baseline = LAYERS[name]
        if baseline not in baselines:
            baselines[baseline] = error(unrolled.tune(seen, baseline), unseen)
        started = time.perf_counter()
        network = unrolled.fit(unrolled.unroll(layer(), 10), seen, progress=False)
        seconds = time.perf_counter() - started
        results[name] = baselines[baseline] / error(network, unseen), seconds
    return results, baselines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scales", type=float, nargs="+", default=[1e-4, 1.0, 1e4])
    parser.add_argument("--only", default="", help="a part of a family's name")
    parser.add_argument("--layers", nargs="+", default=list(LAYERS), choices=list(LAYERS))
    options = parser.parse_args()
    rows, worst = [], {name: [] for name in options.layers}
    for family, make in FAMILIES.items():
        if options.only not in family:
            continue
        found = [measure(make, scale, options.layers) for scale in options.scales]
        rows.append([family, " and ".join(f"{x:.1e}" for x in found[0][1].values())])
        for name in options.layers:
            leads = [results[name][0] for results, _ in found]
            worst[name].append(min(leads))
            spread = dict.fromkeys(f"{lead:.2f}" for lead in (min(leads), max(leads)))
            rows[-1].append(f"{' to '.join(spread)} ({max(x[name][1] for x, _ in found):.0f} s)")
        print(*rows[-1], sep="; ", flush=True)
    means = [f"{statistics.geometric_mean(leads):.2f}" for leads in worst.values()]
    print(f"\n{machine()}; scales {options.scales}\n")
    show(["family", "baselines' errors", *options.layers], [*rows, ["geometric mean", "", *means]])


if __name__ == "__main__":
    main()
