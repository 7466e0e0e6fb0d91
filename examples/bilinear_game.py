"""
Bilinear game
=============

The game min over u, max over v of <a, u> + <Ku, v> − <b, v>, by Kim's accelerated PDHG.
"""

import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.functions import Linear
from unrolled.problems import Constrained

torch.manual_seed(0)
K = torch.randn(10, 20).double()
b, v_star = torch.randn(2, 1, 10).double()
a = -v_star @ K  # a saddle point exists only if a is in the range of Kᵀ

# The maximising player is the multiplier of the constraint Ku = b.
problem = Constrained(Linear(a), None, K, c=b, x=torch.zeros(1, 20).double())
method = unrolled.algorithms.accelerated_pdhg(0.15).restarted(10)
u, _, v = unrolled.Network([method] * 600).run(problem).estimate

torch.testing.assert_close(u, b @ torch.linalg.pinv(K).T)
torch.testing.assert_close(v, v_star)
print(f"the value of the game is {(a * u).sum():.6f}")

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
for name, layer in {"plain": unrolled.algorithms.pdhg(0.15), "accelerated": method}.items():
    states = unrolled.Network([layer] * 300).states(problem)
    axes.semilogy([(s.estimate.multiplier - v_star).norm() for s in states], label=name)
axes.set(xlabel="iteration", ylabel="distance of v from the saddle point")
axes.legend(fontsize=8)
plt.show()
