"""
Recover a sparse signal
=======================

``recover`` needs no noise level and no sparsity. Here 15 of 200 entries are found from 80 noisy
measurements.
"""

import matplotlib.pyplot as plt
import torch

import unrolled

torch.manual_seed(0)
A, x = torch.randn(80, 200), torch.zeros(200)
x[torch.randperm(200)[:15]] = torch.randn(15)

found = unrolled.recover(A, A @ x + 0.05 * torch.randn(80))
print(f"relative error {(found - x).norm() / x.norm():.1e}")
assert (found - x).norm() < 0.02 * x.norm()

axes = plt.figure(figsize=(6.5, 3.2), layout="constrained").subplots()
axes.plot(x, "o", fillstyle="none", label="signal")
axes.plot(found, ".", label="recovered")
axes.set(xlabel="entry")
axes.legend()
plt.show()
