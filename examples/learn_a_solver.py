"""
Learn a solver
==============

``fit`` trains ten layers to flatten terrain profiles by total variation. They are compared with ten
iterations of tuned ADMM, on profiles that neither has seen.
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

learned = unrolled.fit(unrolled.unroll(algorithms.ip_admm(), 10), seen, steps=100, progress=False)
with torch.no_grad():
    answers = {
        "tuned ADMM": unrolled.tune(seen, algorithms.admm)(unseen),
        "learned": learned(unseen),
    }
errors = {name: (x - exact).square().mean().sqrt().item() for name, x in answers.items()}
print(*(f"{name}: {error:.2f} m from the solution" for name, error in errors.items()), sep="\n")
assert errors["learned"] < errors["tuned ADMM"] / 2

heights, misses = plt.figure(figsize=(7, 4.5), layout="constrained").subplots(2, sharex=True)
heights.plot(metres[280, :100], color="grey", label="terrain")
heights.plot(exact[0], color="black", label="solution")
for name, x in answers.items():
    misses.plot(x[0] - exact[0], label=name)
heights.set(ylabel="height, m")
misses.set(ylabel="error, m", xlabel="sample")
heights.legend()
misses.legend()
plt.show()
