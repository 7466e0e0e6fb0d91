"""
Deconvolve a microscope's volume
================================

Simulated hollow cells, some of which run past the frame, are blurred in three dimensions and
counted in photons. ``restore`` needs only the stack and its point spread function.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
import torch

import unrolled

random = np.random.default_rng(0)
places = np.indices((36, 96, 96)).T * [1.5, 1, 1]
scene = np.full((36, 96, 96), 2.0)
for centre in random.uniform(0, [54, 96, 96], (14, 3)):
    distance = np.linalg.norm(places - centre, axis=3).T
    scene += 300 * np.exp(-((distance - random.uniform(9, 15)) ** 2) / 3)
z, y, x = np.mgrid[-6:7, -8:9, -8:9]
width = 1.5 + z**2 / 3
psf = np.exp(-(x**2 + y**2) / (2 * width)) / width
counts = random.poisson(scipy.signal.fftconvolve(scene, psf / psf.sum(), "valid"))

restored = unrolled.restore(counts, kernel=psf)
clean, plain = torch.tensor(scene[6:-6, 8:-8, 8:-8]), torch.tensor(counts)

gain = 20 * torch.log10((plain - clean).norm() / (restored - clean).norm())
print(f"the error fell by {gain:.1f} dB")
assert gain > 3

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"a plane of the scene": clean, "measured": plain, "restored": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image[12], cmap="grey", vmin=0, vmax=400)
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
