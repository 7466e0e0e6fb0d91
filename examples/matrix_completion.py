"""
Matrix completion
=================

Matrix completion: the least nuclear norm that fits the seen entries, by Douglas–Rachford.
"""

import matplotlib.pyplot as plt
import torch

import unrolled
from unrolled.functions import AffineSet, Nuclear
from unrolled.operators import Mask
from unrolled.problems import SumInclusion

torch.manual_seed(0)
truth = torch.randn(1, 30, 2).double() @ torch.randn(1, 2, 30).double()
seen = Mask(torch.rand(30, 30) < 0.6)

problem = SumInclusion(AffineSet(seen, seen(truth)), Nuclear(), seen(truth))
x = unrolled.solve(problem, unrolled.algorithms.inertial_douglas_rachford(3.0), tol=1e-9).x

# With this many entries of a rank-two matrix, the minimiser is the matrix itself.
torch.testing.assert_close(x, truth, atol=1e-6, rtol=0)
print(f"rank {torch.linalg.matrix_rank(x[0], rtol=1e-6)}, from 60% of the entries")

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.imshow(torch.cat([(truth / seen.mask * seen.mask)[0], x[0]], 1), "RdBu")
axes.set(title="the entries that were seen, and the completed matrix", xticks=[], yticks=[])
plt.show()
