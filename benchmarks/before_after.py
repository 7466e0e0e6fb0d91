"""The README's picture: python benchmarks/before_after.py FILE"""

import sys

import numpy as np
from matplotlib.figure import Figure
from skimage.data import hubble_deep_field

import unrolled

CROP = np.s_[250:490, 130:430]
# The noise lies in the shadows, so both sides are brightened alike.
GAMMA = 0.6

if __name__ == "__main__":
    photograph = hubble_deep_field()
    panels = {"as published": photograph, "unrolled denoise": unrolled.denoise(photograph).numpy()}
    figure = Figure((10, 4.3), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.imshow((image[CROP] / 255).clip(0, 1) ** GAMMA, interpolation="nearest")
        axes.set_title(name)
        axes.set_axis_off()
    figure.savefig(sys.argv[1], dpi=120, bbox_inches="tight", pil_kwargs={"quality": 92})
