"""Lays out the colour photographs of datasets/wallpapers.yaml for training."""

import argparse
import shutil
from pathlib import Path

from PIL import Image

from unrolled._utils.resources import PHOTOGRAPHS

SOURCES = (
    "backgrounds/*_by_*.jpg",
    "backgrounds/mate/nature/*.jpg",
    "palapeli/collection/*.jpg",
    "wallpapers/*/contents/images/2560x1600.jpg",
)
NOT_PHOTOGRAPHS = ("analogpattern", "umang", "Autumn", "DarkestHour")
EXPECTED = 40
# Shrinking removes the blur and JPEG's halving of the chroma, which a model would rely on.
LONGEST_SIDE = 512


def prepare(unpacked: Path, output: Path) -> None:
    found = {
        path.parents[2].name if path.parent.name == "images" else path.stem: path
        for pattern in SOURCES
        for path in (unpacked / "usr/share").glob(pattern)
    }
    photographs = {name: found[name] for name in found if not name.startswith(NOT_PHOTOGRAPHS)}
    if len(photographs) != EXPECTED:
        raise SystemExit(f"{unpacked} holds {len(photographs)} of the {EXPECTED} photographs")
    for split in ("train", "val", "test"):
        (output / split).mkdir(parents=True)
    for name, path in photographs.items():
        image = Image.open(path).convert("RGB")
        image.thumbnail((LONGEST_SIDE, LONGEST_SIDE), Image.Resampling.BICUBIC, None)
        image.save(output / "train" / f"{name}.png")
    for path in PHOTOGRAPHS.glob("*/*"):
        if Image.open(path).mode == "RGB":
            shutil.copy(path, output / ("test" if path.parent.name == "test" else "val"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("unpacked", type=Path, help="where the packages were unpacked")
    parser.add_argument("output", type=Path, help="a new folder")
    prepare(**vars(parser.parse_args()))
