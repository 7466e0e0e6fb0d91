"""
Enlarge a picture
=================

``scale`` undoes a bicubic reduction.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import unrolled

torch.manual_seed(0)
clean = torch.tensor(plt.imread(get_sample_data("grace_hopper.jpg"))[100:356, 130:386]) / 255


def resized(image, side):
    batch = image.movedim(2, 0)[None]
    return torch.nn.functional.interpolate(batch, side, mode="bicubic", antialias=True)[0].movedim(
        0, 2
    )


small = resized(clean, 64)
plain, restored = resized(small, 256), unrolled.restore(small, scale=4)

gain = 20 * torch.log10((plain - clean).norm() / (restored - clean).norm())
print(f"the error fell by {gain:.1f} dB")
assert gain > 0.5

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"original": clean, "bicubic": plain, "restored": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image.clamp(0, 1))
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
