"""Sixteen `ip_admm` layers on the lasso, beside the same iteration written out in PyTorch.

python benchmarks/layers.py
"""

import statistics
from functools import partial
from timeit import timeit

import torch
from common import machine, show

import unrolled

DEPTH, WEIGHT = 16, 0.1
SIZES = [(40, 90, 1), (40, 90, 200), (250, 500, 1), (250, 500, 200), (250, 500, 1000)]


class ByHand(torch.nn.Module):
    """Attouch's iteration, with one SVD for every penalty, and a learned α, s and λₖ."""

    def __init__(self, A, first):
        super().__init__()
        self.A, (_, values, self.right) = A, torch.linalg.svd(A, full_matrices=False)
        self.squares = values**2
        self.inertia = torch.nn.Parameter(first["inertia"].float())
        self.log_step = torch.nn.Parameter(first["step_size"].float().log())
        self.log_index = torch.nn.Parameter(first["index"].float().log())

    def forward(self, b):
        pull = b @ self.A
        point = previous = [torch.zeros_like(pull)] * 3
        for inertia, s, index in zip(
            self.inertia, self.log_step.exp(), self.log_index.exp(), strict=True
        ):
            u, v, w = (a + inertia * (a - old) for a, old in zip(point, previous, strict=True))
            penalty = index + s
            shift = penalty + 1 / penalty
            rhs = pull - w + penalty * v + u / penalty
            gains = 1 / (self.squares + shift) - 1 / shift
            p = rhs / shift + (rhs @ self.right.T * gains) @ self.right
            at = (penalty * p + w + v / penalty) / shift
            q = at.sign() * (at.abs() - WEIGHT / shift).relu()
            pairs = zip((u, v, w), (p, q, w + penalty * (p - q)), strict=True)
            point, previous = [old + s / penalty * (new - old) for old, new in pairs], point
        return q


def train(model, given, parameters):
    torch.autograd.grad(model(given).square().sum(), parameters, allow_unused=True)


def race(runs, budget=4.0):
    """The median time of each. They take turns, so that a busy moment slows all alike."""
    times = [[] for _ in runs]
    while len(times[0]) < 5 or sum(map(sum, times)) < budget:
        for run, own in zip(runs, times, strict=True):
            own.append(timeit(run, number=1))
    return list(map(statistics.median, times))


def main():
    rows = []
    for m, n, count in SIZES:
        A, b = torch.randn(m, n) / m**0.5, torch.randn(count, m)
        network = unrolled.unroll(unrolled.algorithms.ip_admm(), DEPTH)
        pairs = (
            (ByHand(A, network.coefficients()), b),
            (network, unrolled.problems.Lasso(A, b, WEIGHT)),
        )
        with torch.no_grad():
            torch.testing.assert_close(*(model(x) for model, x in pairs), atol=1e-3, rtol=1e-3)
            forward = race([partial(*pair) for pair in pairs])
        training = race([partial(train, model, x, [*model.parameters()]) for model, x in pairs])
        cells = [f"{1e3 * ours:.1f} ms, {plain / ours:.2f}×" for plain, ours in (forward, training)]
        rows.append([f"{m}×{n}", str(count), *cells])
    print(machine(), end="\n\n")
    show(["matrix", "samples", "forward", "forward and backward"], rows)


if __name__ == "__main__":
    main()
