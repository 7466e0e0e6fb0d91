"""Where the shipped models hold: python benchmarks/model_ranges.py --help"""

import argparse
import warnings
from pathlib import Path

import torch
from common import SIGMA, noisy, show
from torch import Tensor

import unrolled
from unrolled.errors import RangeWarning
from unrolled.imaging.data.photographs import read_folder
from unrolled.imaging.evaluation.metrics import psnr
from unrolled.sparse.training.source import nmse
from unrolled.sparse.training.vectors import conditioned_matrix, sparse_signals, with_noise

SIGNALS = 50
SETTINGS = [
    # rows, columns, density, condition number (None: as Gaussian, about 6)
    (250, 500, 0.02, None),
    (250, 500, 0.05, None),
    (250, 500, 0.15, None),
    (250, 500, 0.3, None),
    (50, 100, 0.1, None),
    (1000, 2000, 0.1, None),
    (150, 500, 0.05, None),
    (400, 500, 0.1, None),
    (600, 300, 0.1, None),
    (250, 500, 0.1, 30),
    (250, 500, 0.1, 1000),
]


def mean_psnr(images: list[Tensor], sigma: float, told: bool = True, apart: bool = False) -> float:
    scores = []
    for seed, clean in enumerate(images):
        image = noisy(clean, sigma, seed)
        restored = unrolled.denoise(
            image[:, None] if apart else image, sigma if told else None, model="filters"
        )
        scores.append(psnr(restored.view_as(clean)[None], clean[None]))
    return torch.cat(scores).mean().item()


def filters(folder: Path) -> None:
    images = [page for pages in read_folder(folder) for page in pages]
    rows = []
    for level in (5, 15, 25, 50):
        sigma = level / 255
        scores = mean_psnr(images, sigma), mean_psnr(images, sigma, told=False)
        rows.append([str(level), *(f"{score:.2f}" for score in scores)])
    show(["σ × 255", "PSNR, σ given", "σ estimated"], rows)

    kept = torch.cat([psnr(unrolled.denoise(x, model="filters")[None], x[None]) for x in images])
    print(f"Clean images, σ estimated: median {kept.median():.1f} dB, least {kept.min():.1f}")
    errors = [(unrolled.denoise(noisy(x), SIGMA, model="filters") - x)[0].square() for x in images]
    for inset in (0, 1, 2, 8):
        edges = [
            torch.cat([e[inset], e[-1 - inset], e[:, inset], e[:, -1 - inset]]) for e in errors
        ]
        print(
            f"RMS error {inset} px from the border: {255 * torch.cat(edges).mean().sqrt():.2f}/255"
        )


def colour(folder: Path) -> None:
    images = [page for pages in read_folder(folder) for page in pages if len(page) == 3]
    rows = []
    for level in (5, 15, 25, 50):
        together, blind, apart = (
            torch.tensor([mean_psnr([image], level / 255, **how) for image in images])
            for how in ({}, {"told": False}, {"apart": True})
        )
        gains = together - apart
        scores = together.mean(), blind.mean(), gains.mean(), gains.min(), gains.max()
        rows.append([str(level), *(f"{score:.2f}" for score in scores)])
    show(["σ × 255", "PSNR, σ given", "σ estimated", "over R, G, B apart", "least", "most"], rows)


def sparse() -> None:
    table = []
    for rows, columns, density, condition in SETTINGS:
        torch.manual_seed(0)
        A = conditioned_matrix(rows, columns, condition)
        x = sparse_signals(SIGNALS, columns, density)
        table.append([f"{rows}×{columns}", str(density), str(condition or "")])
        for snr in (None, 40, 20):
            b = with_noise(x @ A.T, snr)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", RangeWarning)
                error = nmse(unrolled.recover(A, b), x)
            table[-1].append(f"{error:.1f}" + "*" * bool(caught))
    show(["A", "density", "condition", "noiseless", "SNR 40", "SNR 20"], table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, help="clean grey images, for `filters`")
    parser.add_argument("--colour", type=Path, help="clean colour images, for `filters`")
    parser.add_argument("--sparse", action="store_true")
    arguments = parser.parse_args()
    if arguments.images:
        filters(arguments.images)
    if arguments.colour:
        colour(arguments.colour)
    if arguments.sparse:
        sparse()
