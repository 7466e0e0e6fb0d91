"""
Undo camera shake with no kernel
================================

A real photograph is blurred along a simulated path. ``estimate_blur`` finds that path from the
blurred photograph alone, and ``restore`` undoes it.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import scipy.signal
from matplotlib.cbook import get_sample_data

import unrolled

clean = plt.imread(get_sample_data("grace_hopper.jpg"))[40:440, 60:460] / 255
time = np.linspace(0, 1, 200)
path = np.histogram2d(16 * time**2, 8 + 7 * np.sin(5 * time), 19, [(-1, 18)] * 2)[0]
path = scipy.ndimage.gaussian_filter(path / path.sum(), 0.5)
blurred = scipy.ndimage.convolve(clean, path[..., None])
blurred += 0.005 * np.random.default_rng(0).normal(size=clean.shape)

kernel = unrolled.estimate_blur(blurred).numpy()
restored = unrolled.restore(blurred, kernel=kernel).numpy()

likeness = (
    scipy.signal.correlate(kernel, path).max() / np.linalg.norm(kernel) / np.linalg.norm(path)
)
print(f"the kernel's correlation with the true path is {likeness:.2f}")
assert likeness > 0.8

figure = plt.figure(figsize=(9, 3.3), layout="constrained")
pictures = {"shaken": blurred, "the kernel found": kernel / kernel.max(), "restored": restored}
for axes, (title, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(image.clip(0, 1), cmap="grey")
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
