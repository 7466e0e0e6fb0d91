"""Scores of a denoiser that is given nothing but the noisy image."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor
from tqdm import tqdm

from unrolled._utils.draws import seeded
from unrolled.errors import RangeWarning
from unrolled.imaging.data.camera import stored
from unrolled.imaging.data.pairs import Pair
from unrolled.imaging.data.photographs import read_folder
from unrolled.imaging.evaluation.metrics import ImageCase, psnr
from unrolled.imaging.models import Denoiser
from unrolled.imaging.tasks.denoise import denoise
from unrolled.training.cases import Scores, Settings, scored
from unrolled.training.tables import Rows

_SIGMA_SEARCH = (1 / 255, 100 / 255)
_EXACT = 100.0  # dB; an unchanged image would make any mean infinite


class AddedNoise(NamedTuple):
    kind: str
    """"white", "jpeg", "poisson" or "none"."""
    sigma: float
    quality: int
    photons: float

    def __str__(self) -> str:
        white = f"white noise of {255 * self.sigma:g}/255"
        return {
            "white": white,
            "jpeg": f"{white}, then JPEG at quality {self.quality}",
            "poisson": f"Poisson noise with white at {self.photons:g} photons",
            "none": "no noise added",
        }[self.kind]

    def __call__(self, clean: Tensor) -> Tensor:
        if self.kind == "none":
            return clean
        if self.kind == "poisson":
            return torch.poisson(clean.clamp(min=0) * self.photons) / self.photons
        noisy = clean + self.sigma * torch.randn_like(clean)
        if self.kind == "white":
            return noisy
        parts = [noisy] if len(noisy) == 3 else noisy.split(1)
        return torch.cat([stored(part, self.quality, subsampling=2) for part in parts])


def simulated_pairs(folder: Path, noise: AddedNoise, seed: int, max_pixels: int) -> Iterator[Pair]:
    images = [page for pages in read_folder(folder, None, max_pixels) for page in pages]
    for index, clean in enumerate(images):
        with seeded(seed, index):
            noisy = noise(clean)
        yield Pair(f"image {index + 1}", noisy, clean)


def with_fitted_truth(pair: Pair) -> Pair:
    """With the clean image mapped onto the noisy one by a least-squares line."""
    clean = pair.clean - pair.clean.mean()
    slope = (clean * pair.noisy).mean() / clean.square().mean().clamp(min=1e-30)
    return pair._replace(clean=slope * clean + pair.noisy.mean())


@torch.no_grad()
def on_pairs(
    model: Denoiser, pairs: Iterable[Pair], clip: bool, settings: Settings
) -> tuple[Rows, Rows]:
    """The means for each method, and the model's scores for each image.

    The baseline is the same model told that the noise is white, at the σ that the truth picks.
    """

    def run(pair: Pair, sigma: float | None = None) -> Tensor:
        restored = denoise(pair.noisy.to(settings.device), sigma, model=model, channel_axis=0)
        return (restored.clamp(0, 1) if clip else restored).cpu()

    def row(method: Callable[[Pair], Tensor], pair: Pair, warms_up: bool = False) -> Scores:
        found = scored(
            method, [pair], lambda x: ImageCase.scores([x[0][None]], [pair.clean[None]]), warms_up
        )
        return found | {"psnr": min(found["psnr"], _EXACT)}

    scores: dict[str, list[Scores]] = {}
    by_image: Rows = {}
    for pair in tqdm(pairs, "scoring", unit="image", leave=False, disable=None):
        own = {"input": row(lambda pair: pair.noisy, pair), "model": row(run, pair, not scores)}
        if settings.baselines:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RangeWarning)
                best = minimize_scalar(
                    lambda t, pair=pair: -_psnr(run(pair, math.exp(t)), pair.clean),
                    bounds=list(map(math.log, _SIGMA_SEARCH)),
                    options={"xatol": 0.05},
                )
                own["model at the best white σ"] = row(partial(run, sigma=math.exp(best.x)), pair)
        for method, found in own.items():
            if method != "model":
                del found["milliseconds"]
            if method != "input" and own["input"]["psnr"] < _EXACT:
                found["gain"] = found["psnr"] - own["input"]["psnr"]
            scores.setdefault(method, []).append(found)
        by_image[pair.name] = own["model"]
    means: Rows = {}
    for method, rows in scores.items():
        keys = [key for key in rows[0] if all(key in x for x in rows)]
        values = [x["psnr"] for x in rows]
        means[method] = {key: statistics.fmean(x[key] for x in rows) for key in keys}
        means[method] |= {"median": statistics.median(values), "worst": min(values)}
    return means, by_image


def _psnr(image: Tensor, clean: Tensor) -> float:
    return min(psnr(image[None], clean[None]).item(), _EXACT)
