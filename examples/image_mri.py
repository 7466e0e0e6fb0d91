"""
Reconstruct an MRI scan
=======================

A real slice of a brain is measured on a third of the lines of k-space. ``restore`` takes a complex
array for k-space, known where it is not zero.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data

import unrolled

torch.manual_seed(0)
with get_sample_data("s1045.ima.gz") as file:
    scan = np.frombuffer(file.read(), ">u2").reshape(256, 256)
clean = torch.tensor(scan / scan.max()).float()
lines = (torch.rand(256) < 0.27) | (torch.fft.fftfreq(256).abs() < 0.04)
k_space = torch.fft.fft2(clean, norm="ortho") * lines

plain, restored = torch.fft.ifft2(k_space, norm="ortho").abs(), unrolled.restore(k_space).abs()

gain = 20 * torch.log10((plain - clean).norm() / (restored - clean).norm())
print(f"the error fell by {gain:.1f} dB")
assert gain > 3

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"original": clean, "zero-filled": plain, "restored": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image.clamp(0, 1), cmap="grey")
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
