"""
Fill in missing pixels
======================

A mask says which pixels are known. With ``sigma=0`` those stay exactly as they are.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import unrolled

torch.manual_seed(0)
clean = torch.tensor(plt.imread(get_sample_data("grace_hopper.jpg"))[100:356, 130:386]) / 255
known = torch.rand(256, 256) < 0.25
damaged = clean * known[..., None]

restored = unrolled.restore(damaged, mask=known, sigma=0)

gain = 20 * torch.log10((damaged - clean).norm() / (restored - clean).norm())
print(f"the error fell by {gain:.1f} dB")
assert gain > 15

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"original": clean, "a quarter of the pixels": damaged, "restored": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image.clamp(0, 1))
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
