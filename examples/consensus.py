"""
Consensus
=========

A finite sum by consensus: four sites fit one non-negative model, each on its own data.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.functions import Box, LeastSquares
from unrolled.operators import Dense
from unrolled.problems import FiniteSum

torch.manual_seed(0)
A, b = torch.randn(4, 6, 8).double(), torch.randn(4, 1, 6).double()

terms = [LeastSquares(b[i], Dense(A[i])) for i in range(4)] + [Box(lower=0.0)]
problem = FiniteSum(terms, torch.zeros(1, 8).double())
x = unrolled.solve(problem, unrolled.algorithms.consensus_admm(3.0), tol=1e-9).x[0]

v = cp.Variable(8, nonneg=True)
misfit = A.flatten(0, 1).numpy() @ v - b.flatten().numpy()
cp.Problem(cp.Minimize(cp.sum_squares(misfit))).solve(cp.CLARABEL)
torch.testing.assert_close(x, torch.tensor(v.value), atol=1e-6, rtol=0)
print("the sites agree on", x.numpy().round(3))

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
for i in range(4):
    axes.plot(torch.linalg.pinv(A[i]) @ b[i, 0], ".", label=f"site {i + 1} alone")
axes.plot(x, "ko", fillstyle="none", label="together, and non-negative")
axes.set(xlabel="entry", ylabel="x")
axes.legend(fontsize=8)
plt.show()
