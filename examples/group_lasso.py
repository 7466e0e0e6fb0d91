"""
Group lasso
===========

Group lasso: min ½‖Ax − b‖² + w·Σ‖x_g‖, by Boţ and Csetnek's inertial ADMM.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.functions import GroupL21, LeastSquares
from unrolled.operators import Dense, LinearMap
from unrolled.problems import Constrained

torch.manual_seed(0)
A, b = torch.randn(20, 40).double(), torch.randn(1, 20).double()
start = torch.zeros(1, 10, 4).double()  # ten groups of four
flatten = LinearMap(lambda x: x.flatten(1), start)

problem = Constrained(LeastSquares(b, Dense(A) @ flatten), GroupL21(3.0), x=start)
x = unrolled.solve(problem, unrolled.algorithms.inertial_admm(5.0), tol=1e-8).x[0]

v = cp.Variable((10, 4))
fit = cp.sum_squares(A.numpy() @ cp.vec(v, order="C") - b[0].numpy()) / 2
cp.Problem(cp.Minimize(fit + 3 * cp.sum(cp.norm(v, axis=1)))).solve(cp.CLARABEL)
torch.testing.assert_close(x, torch.tensor(v.value), atol=1e-4, rtol=0)
print(f"{(x.norm(dim=1) > 1e-6).sum()} of 10 groups are active, as with CVXPY")

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.bar(range(10), x.norm(dim=1), label="length of the group")
axes.set(xlabel="group")
axes.legend(fontsize=8)
plt.show()
