"""
Optimal control
===============

Steering a cart to rest with a bounded force, by prox-ADMM (Attouch 2020, §1.2).

x holds the states, y the controls, and Ax − By = c is the state equation.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.functions import Box, SquaredL2
from unrolled.problems import Constrained

STEPS = 15
motion = torch.tensor([[1.0, 0.5], [0.0, 1.0]]).double()
push = torch.tensor([[0.125], [0.5]]).double()
A = torch.eye(2 * STEPS) - torch.kron(torch.ones(STEPS - 1).double().diag(-1), motion)
B = torch.kron(torch.eye(STEPS).double(), push)
c = torch.zeros(1, 2 * STEPS).double()
c[0, :2] = motion @ torch.tensor([3.0, 0.0]).double()

problem = Constrained(SquaredL2(), Box(-1.0, 1.0), A, B, c, x=torch.zeros_like(c))
states = unrolled.solve(problem, unrolled.algorithms.prox_admm(5.0), tol=1e-8).x[0]

x, y = cp.Variable(2 * STEPS), cp.Variable(STEPS)
rules = [A.numpy() @ x - B.numpy() @ y == c[0].numpy(), cp.abs(y) <= 1]
cp.Problem(cp.Minimize(cp.sum_squares(x)), rules).solve(cp.CLARABEL)
torch.testing.assert_close(states, torch.tensor(x.value), atol=1e-5, rtol=0)
print("positions", states[::2].numpy().round(2))

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
for name, values in {"position": states[::2], "speed": states[1::2], "force": y.value}.items():
    axes.plot(values, "o-", label=name)
axes.set(xlabel="step")
axes.legend(fontsize=8)
plt.show()
