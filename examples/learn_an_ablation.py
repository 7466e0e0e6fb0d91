"""
Ask what is worth learning
==========================

``learn`` names the schedules that a network trains. ``unrolled train experiment=ablate_learned``
runs such an ablation from a config, over several seeds.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import unrolled
from unrolled import algorithms, functions, operators, problems

metres = torch.tensor(get_sample_data("jacksboro_fault_dem.npz")["elevation"]).double()


def flatten(b):
    f, g = functions.LeastSquares(b), functions.L1(100.0)
    return problems.Constrained(f, g, operators.FiniteDifferences(1), x=b)


seen, unseen = flatten(metres[:200, :100]), flatten(metres[280:, :100])
exact = unrolled.solve(unseen, tol=1e-9).x

choices = {"nothing": [], "α": ["inertia"], "s": ["step_size"], "λₖ": ["index"], "all": True}
errors = {}
for name, learn in choices.items():
    network = unrolled.unroll(algorithms.ip_admm(), 10, learn=learn)
    unrolled.fit(network, seen, steps=50, progress=False)
    errors[name] = ((network(unseen) - exact).norm() / exact.norm()).item()
print(*(f"{name}: {error:.1e}" for name, error in errors.items()), sep="\n")
assert errors["all"] < errors["nothing"] / 2

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.bar(list(errors), list(errors.values()))
axes.set(xlabel="learned", ylabel="relative error after 10 layers")
plt.show()
