"""
Undo a blur
===========

``restore`` takes the kernel, and estimates the noise.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import unrolled
from unrolled.operators import Convolution, motion_kernel

torch.manual_seed(0)
clean = torch.tensor(plt.imread(get_sample_data("grace_hopper.jpg"))[100:356, 130:386]) / 255
kernel = motion_kernel(17, degrees=30)
blurred = Convolution(kernel)(clean.movedim(2, 0)).movedim(0, 2) + 0.01 * torch.randn_like(clean)

restored = unrolled.restore(blurred, kernel=kernel)

gain = 20 * torch.log10((blurred - clean).norm() / (restored - clean).norm())
print(f"the error fell by {gain:.1f} dB")
assert gain > 4

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"original": clean, "blurred": blurred, "restored": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image.clamp(0, 1))
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
