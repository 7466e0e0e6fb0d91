"""
Worst case
==========

A learned method against the plain one and Kim's, on average and in the worst case.
"""

import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled import algorithms
from unrolled.problems import Inclusion
from unrolled.worst_case import residual_bound

LAYERS = 8


def random_problems(count: int) -> Inclusion:
    """Random monotone matrices with a zero at the origin, and starts at distance 1."""
    skew, root = torch.randn(2, count, 6, 6).double()
    start = torch.nn.functional.normalize(torch.randn(count, 6).double())
    return Inclusion(0.1 * (skew - skew.mT) + 0.02 * root @ root.mT, start)


def mean_square_residual(network: unrolled.Network, problem: Inclusion) -> torch.Tensor:
    return network[-1].residual(problem, network.run(problem)).square().mean()


torch.manual_seed(0)
learned = unrolled.unroll(algorithms.general_proximal_point(LAYERS - 1), LAYERS, learn=["history"])
optimiser = torch.optim.Adam(learned.parameters(), 0.03)
for _ in range(150):
    optimiser.zero_grad()
    mean_square_residual(learned, random_problems(64)).log().backward()
    optimiser.step()

networks = {
    "plain": unrolled.unroll(algorithms.proximal_point(), LAYERS),
    "Kim": unrolled.unroll(algorithms.accelerated_proximal_point(), LAYERS),
    "learned": learned,
}
test = random_problems(1000)
average = {name: mean_square_residual(net, test).item() for name, net in networks.items()}
worst = {name: residual_bound(net) for name, net in networks.items()}
print(f"squared residual after {LAYERS} layers   average   worst case")
for name in networks:
    print(f"{name:>31}   {average[name]:.1e}   {worst[name]:.1e}")
assert min(average, key=average.get) == "learned" and min(worst, key=worst.get) == "Kim"

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.semilogy(list(average), list(average.values()), "o", label="average")
axes.semilogy(list(worst), list(worst.values()), "^", label="worst case")
axes.set(ylabel="squared residual")
axes.legend(fontsize=8)
plt.show()
