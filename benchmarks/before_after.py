"""The README's pictures: python benchmarks/before_after.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
import scipy.signal
from matplotlib.figure import Figure
from skimage import data

import unrolled
from unrolled.operators import motion_kernel

# The noise lies in the shadows, so both sides are brightened alike.
GAMMA = 0.6


def draw(panels: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure((10, 4.3), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.imshow(image.clip(0, 1), interpolation="nearest")
        axes.set_title(name)
        axes.set_axis_off()
    figure.savefig(path, dpi=120, bbox_inches="tight", pil_kwargs={"quality": 92})


def denoised(folder: Path) -> None:
    photograph = data.hubble_deep_field()
    panels = {"as published": photograph, "unrolled denoise": unrolled.denoise(photograph).numpy()}
    crops = {name: (image[250:490, 130:430] / 255) ** GAMMA for name, image in panels.items()}
    draw(crops, folder / "before_after.jpg")


def deblurred(folder: Path) -> None:
    kernel, scene = motion_kernel(21, 30).numpy(), data.astronaut()[10:260, 60:390] / 255
    blurred = scipy.signal.fftconvolve(scene, kernel[..., None], "valid")
    blurred += 2.55 / 255 * np.random.default_rng(0).standard_normal(blurred.shape)
    sharp = unrolled.restore(blurred, kernel=kernel).numpy()
    draw({"blurred, with noise": blurred, "unrolled restore": sharp}, folder / "deblurred.jpg")


if __name__ == "__main__":
    denoised(Path(sys.argv[1]))
    deblurred(Path(sys.argv[1]))
