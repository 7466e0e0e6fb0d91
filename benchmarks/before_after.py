"""The README's picture: python benchmarks/before_after.py FILE"""

import sys

from common import SIGMA, noisy, photograph
from matplotlib.figure import Figure

import unrolled
from unrolled.evaluation.metrics import psnr

if __name__ == "__main__":
    clean = photograph("astronaut")[:, 20:276, 100:356]
    before = noisy(clean)
    panels = {"noisy": before, "unrolled.denoise": unrolled.denoise(before, SIGMA)}
    figure = Figure((7, 3.75), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.imshow(image.clamp(0, 1).movedim(0, -1))
        axes.set_title(f"{name}, {psnr(image[None], clean[None]).item():.1f} dB")
        axes.set_axis_off()
    figure.savefig(sys.argv[1], dpi=90, bbox_inches="tight")
