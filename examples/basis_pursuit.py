"""
Basis pursuit
=============

Basis pursuit: min ‖x‖₁ subject to Ax = b, by Kim's accelerated ADMM with restarts.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.problems import BasisPursuit

torch.manual_seed(0)
A = torch.randn(20, 60).double()
b = A[:, [3, 17, 42]].sum(1)[None]

method = unrolled.algorithms.accelerated_admm(3.0).restarted(20)
solution = unrolled.solve(BasisPursuit(A, b), method, tol=1e-8)

v = cp.Variable(60)
cp.Problem(cp.Minimize(cp.norm1(v)), [A.numpy() @ v == b[0].numpy()]).solve(cp.CLARABEL)
torch.testing.assert_close(solution.x[0], torch.tensor(v.value), atol=1e-6, rtol=0)
print(
    f"support {(solution.x[0] > 0.5).nonzero().flatten().tolist()}, gap {solution.gap.item():.1e}"
)

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.plot(torch.linalg.pinv(A) @ b[0], ".", label="least ℓ2 norm")
axes.plot(solution.x[0], "o", fillstyle="none", label="least ℓ1 norm")
axes.set(xlabel="entry", ylabel="x")
axes.legend(fontsize=8)
plt.show()
