"""
Potential game
==============

A potential game: min f(x) + g(y) + Q(x, y) with a shared resource (Attouch 2020, §1.2).

Two players each want to be near their own ideal and near each other, within their own limits,
and must use up the resource between them. Their joint action is one variable, so that the
coupling Q joins the least-squares term. PIMM solves it.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.functions import Box, LeastSquares, SeparableSum
from unrolled.operators import Dense
from unrolled.problems import Constrained

eye = torch.eye(3).double()
ideals = torch.tensor([1.0, 0.2, 0.7, -0.3, 0.9, 0.5]).double()
costs = torch.cat([torch.eye(6), torch.cat([eye, -eye], 1)])  # own costs, then Q
targets = torch.cat([ideals, torch.zeros(3)])[None]
usage = torch.cat([torch.eye(6), torch.ones(1, 6).double()])  # each action, then the total
limits = SeparableSum([Box(0.0, 0.6), Box(0.0, 1.0), Box(2.0, 2.0)], [(3,), (3,), (1,)])

problem = Constrained(LeastSquares(targets, Dense(costs)), limits, usage, x=ideals[None])
actions = unrolled.solve(problem, unrolled.algorithms.pimm(), tol=1e-7).x[0]

x, y = cp.Variable(3), cp.Variable(3)
potential = cp.sum_squares(cp.hstack([x, y]) - ideals.numpy()) + cp.sum_squares(x - y)
rules = [x >= 0, x <= 0.6, y >= 0, y <= 1, cp.sum(x + y) == 2]
cp.Problem(cp.Minimize(potential), rules).solve(cp.CLARABEL)
torch.testing.assert_close(actions, torch.tensor([*x.value, *y.value]), atol=1e-5, rtol=0)
print("the equilibrium is", actions.view(2, 3).numpy().round(3).tolist())

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
names = ["x₁", "x₂", "x₃", "y₁", "y₂", "y₃"]
axes.bar(names, actions, label="equilibrium")
axes.plot(names, ideals, "ko", label="each player's ideal")
axes.legend(fontsize=8)
plt.show()
