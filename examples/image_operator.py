"""
Restore through an operator of your own
=======================================

The rows of this photograph were smeared, and one in two was lost. A SciPy sparse matrix says so,
and ``restore`` takes it as it is.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import torch
from matplotlib.cbook import get_sample_data

import unrolled

photograph = plt.imread(get_sample_data("grace_hopper.jpg")).mean(2) / 255
clean = torch.tensor(photograph[60:380:2, 100:420:2])
smear = scipy.sparse.diags([1 / 9] * 9, range(-4, 5), (160, 160))
matrix = scipy.sparse.kron(scipy.sparse.eye(160, format="csr")[::2], smear)
measured = matrix @ clean.flatten().numpy() + 0.005 * np.random.default_rng(0).normal(size=80 * 160)

restored = unrolled.restore(measured.reshape(80, 160), operator=matrix, shape=(160, 160))
plain = torch.tensor(measured).view(80, 160).repeat_interleave(2, 0)

gain = 20 * torch.log10((plain - clean).norm() / (restored - clean).norm())
print(f"the error fell by {gain:.1f} dB")
assert gain > 3

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"original": clean, "measured": plain, "restored": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image, cmap="grey", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
