"""
Poisson
=======

−u″ = 1 on (0, 1) with u(0) = u(1) = 0, on two subdomains that must meet in the middle.

f and g are the two halves' energies, and A and B take the value at the interface
(Attouch 2020, §1.2).
"""

import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.functions import LeastSquares
from unrolled.operators import Dense
from unrolled.problems import Constrained


def energy(cells: int, width: float) -> LeastSquares:
    """∫ ½u′² − u, with u = 0 at the outer end and the interface last, up to a constant."""
    slopes = (torch.eye(cells) - torch.ones(cells - 1).diag(-1)).double() / width**0.5
    load = torch.full((cells,), width, dtype=torch.float64)
    load[-1] /= 2
    return LeastSquares(torch.linalg.solve(slopes.T, load)[None], Dense(slopes))


LEFT, RIGHT = 8, 12
traces = [torch.eye(cells).double()[-1:] for cells in (LEFT, RIGHT)]
start = torch.zeros(1, LEFT).double()
problem = Constrained(energy(LEFT, 0.05), energy(RIGHT, 0.05), *traces, x=start)
u = unrolled.solve(problem, unrolled.algorithms.inertial_admm(2.0), tol=1e-10).x[0]

t = 0.05 * torch.arange(1, LEFT + 1).double()
torch.testing.assert_close(u, t * (1 - t) / 2)
print(f"u(0.4) = {u[-1]:.6f} at the interface, as t(1 − t)/2 gives")

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
everywhere = torch.linspace(0, 1, 100)
axes.plot(everywhere, everywhere * (1 - everywhere) / 2, label="exact")
axes.plot(t, u, "o", label="left subdomain")
axes.set(xlabel="t", ylabel="u")
axes.legend(fontsize=8)
plt.show()
