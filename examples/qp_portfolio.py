"""
Solve many quadratic programs
=============================

One call of ``qp`` finds the best portfolio of five shares at 200 levels of appetite for risk.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import unrolled

table = np.genfromtxt(get_sample_data("Stocks.csv", asfileobj=False), delimiter=",")[2:]
names, prices = ["IBM", "Apple", "Microsoft", "Xerox", "Adobe"], table[:, [1, 2, 3, 4, 8, 9]]
returns = np.diff(np.log(prices[np.isfinite(prices).all(1)]), axis=0)
shares, index = returns[:, :5], returns[:, 5]

appetite = np.linspace(0, 2, 200)
rows = np.vstack([np.ones(5), np.eye(5)])  # the weights sum to 1, and none is negative
solution = unrolled.qp(
    np.cov(shares.T), -appetite[:, None] * shares.mean(0), rows, lower=[1, 0, 0, 0, 0, 0], upper=1
)
print(f"{(solution.status == 'solved').sum()} of 200 solved")
assert solution.converged.all() and np.allclose(solution.x.sum(1), 1)

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.stackplot(appetite, solution.x.T.numpy(), labels=names)
axes.set(xlabel="appetite for risk", ylabel="share of the portfolio", xlim=(0, 2), ylim=(0, 1))
axes.legend(loc="lower right", fontsize=8)
plt.show()
