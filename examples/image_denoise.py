"""
Denoise a photograph
====================

``denoise`` estimates the noise itself. Here it is that of counting photons, which grows with the
light.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import unrolled

torch.manual_seed(0)
clean = torch.tensor(plt.imread(get_sample_data("grace_hopper.jpg"))[100:356, 130:386]) / 255
noisy = torch.poisson(40 * clean) / 40

print(unrolled.describe_noise(noisy))
restored = unrolled.denoise(noisy)

gain = 20 * torch.log10((noisy - clean).norm() / (restored - clean).norm())
print(f"the error fell by {gain:.1f} dB")
assert gain > 6

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"original": clean, "noisy": noisy, "denoised": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image.clamp(0, 1))
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
