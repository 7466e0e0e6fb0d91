"""Ten learned layers beside tuned over-relaxed ADMM, on families of problems.

    python benchmarks/families.py [--scale 1e4] [--only NAME] [--layers NAME]

Each family is split into problems to fit and tune on, and unseen ones to score. The real data come
with Matplotlib.
"""

import argparse
import sys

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
from unrolled.training.tuning import scores_by_layer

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
LAYERS = ["ip_admm", "freed_ip_admm", "anderson_admm"]
STATISTICS = ["median_distance", "p95_distance", "worst_distance"]


def measure(make, scale, layers):
    """The baseline's errors, and for each layer the baseline's over its own."""
    torch.manual_seed(0)
    problem = make(scale)
    # The unseen problems are the last ones, so that real windows hardly overlap the others.
    order = torch.arange(len(problem.start.x))
    seen, unseen = map(problem.select_samples, (order[:-UNSEEN], order[-UNSEEN:]))
    unseen = gathered(unseen, None, solved=True)

    def errors(network):
        scores = scores_by_layer(network, unseen)[-1]
        return np.array([scores[key] for key in STATISTICS])

    baseline, leads = errors(unrolled.tune(seen, algorithms.relaxed_admm)), []
    for name in layers:
        network = unrolled.unroll(getattr(algorithms, name)(), 10)
        leads.append(baseline / errors(unrolled.fit(network, seen, progress=False)))
    return baseline, np.array(leads)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--only", default="", help="a part of a family's name")
    parser.add_argument("--layers", nargs="+", default=LAYERS)
    options = parser.parse_args()

    def cell(values, form=".2f"):
        return ", ".join(format(x, form) for x in values)

    rows, logarithms = [], []
    for family, make in FAMILIES.items():
        if options.only in family:
            baseline, leads = measure(make, options.scale, options.layers)
            rows.append([family, cell(baseline, ".0e"), *map(cell, leads)])
            logarithms.append(np.log(leads))
            print(*rows[-1], sep="; ", file=sys.stderr)
    rows.append(["geometric mean", "", *map(cell, np.exp(np.mean(logarithms, 0)))])
    print(machine(), end="\n\n")
    show(["median, 95th percentile, worst", "over-relaxed ADMM's errors", *options.layers], rows)


if __name__ == "__main__":
    main()
