"""
Reconstruct a CT slice from few views
=====================================

A real slice of a brain is projected at 40 angles, with noise. Filtered back-projection leaves
streaks, and ``restore`` needs only the sinogram and its angles.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data

import unrolled
from unrolled.operators import Radon

torch.manual_seed(0)
with get_sample_data("s1045.ima.gz") as file:
    scan = np.frombuffer(file.read(), ">u2").reshape(256, 256)
clean = torch.tensor(scan / scan.max()).float()
angles = np.linspace(0, 180, 40, endpoint=False)
radon = Radon(angles, 256)
sinogram = radon(clean) + 0.1 * torch.randn(40, 256)

plain = radon.filtered_back_projection(sinogram)
restored = unrolled.restore(sinogram, angles=angles)

gain = 20 * torch.log10((plain - clean).norm() / (restored - clean).norm())
print(f"the error fell by {gain:.1f} dB")
assert gain > 3

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"original": clean, "back-projected": plain, "restored": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image, cmap="grey", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
