"""
Fit a lasso
===========

Which of five shares explain the monthly returns of the S&P 500? ``lasso`` answers at one weight,
and ``lasso_path`` at many, each with a gap that bounds its error.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import unrolled

table = np.genfromtxt(get_sample_data("Stocks.csv", asfileobj=False), delimiter=",")[2:]
names, prices = ["IBM", "Apple", "Microsoft", "Xerox", "Adobe"], table[:, [1, 2, 3, 4, 8, 9]]
returns = np.diff(np.log(prices[np.isfinite(prices).all(1)]), axis=0)
shares, index = returns[:, :5], returns[:, 5]

solution = unrolled.lasso(shares, index, 0.4, fit_intercept=True)
print(dict(zip(names, solution.x.numpy().round(3).tolist(), strict=True)))
path = unrolled.lasso_path(shares, index, np.geomspace(2, 0.01, 50), fit_intercept=True)
assert solution.gap <= 1e-4 and path.converged.all()

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.semilogx(path.weights, path.x, label=names)
axes.set(xlabel="weight", ylabel="coefficient")
axes.legend(fontsize=8)
plt.show()
