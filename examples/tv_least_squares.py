"""
TV least squares
================

TV least squares: min ½‖Hx − b‖² + w·‖Dx‖₁ (Kim 2021, Example 6.3), by over-relaxed ADMM.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.functions import L1, LeastSquares
from unrolled.operators import Dense, FiniteDifferences
from unrolled.problems import Constrained

torch.manual_seed(0)
signal = torch.tensor([0.0, 2.0, -1.0]).double().repeat_interleave(10)
H = torch.randn(15, 30).double()
b = H @ signal + 0.1 * torch.randn(1, 15)

f = LeastSquares(b, Dense(H))
problem = Constrained(f, L1(1.0), FiniteDifferences(1), x=torch.zeros(1, 30).double())
x = unrolled.solve(problem, unrolled.algorithms.relaxed_admm(5.0), tol=1e-8).x[0]

v = cp.Variable(30)
cp.Problem(cp.Minimize(cp.sum_squares(H.numpy() @ v - b[0].numpy()) / 2 + cp.tv(v))).solve(
    cp.CLARABEL
)
torch.testing.assert_close(x, torch.tensor(v.value), atol=1e-5, rtol=0)
print(f"30 unknowns from 15 measurements, to {(x - signal).norm() / signal.norm():.1%}")

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.plot(signal, label="signal")
axes.plot(x, "o", label="recovered")
axes.set(xlabel="entry")
axes.legend(fontsize=8)
plt.show()
