"""`denoise` on what phones, telescopes and microscopes record, given nothing but the image.

    python benchmarks/real_noise.py DATA [--only JOB ...]

DATA holds sidd, sky and colour400, as datasets/README.md describes them. Simulated faults
are put on photographs of colour400, which trained the model on other kinds of noise.
"""

import itertools

import numpy as np
import scipy.ndimage
from astropy.io import fits
from common import psnr, run_jobs, show
from PIL import Image

import unrolled
from unrolled._utils.draws import seeded
from unrolled.imaging.modalities.cells import specimen

SIDE = 256


def read(path):
    return np.asarray(Image.open(path), np.float32) / 255


def denoise(image, **options):
    return unrolled.denoise(np.asarray(image, np.float32), **options).numpy()


def photographs(data):
    """Eight, of which every second is grey."""
    crops = [read(x)[:SIDE, :SIDE] for x in sorted((data / "colour400").glob("*.jpg"))[3::50]]
    return [x.mean(2, keepdims=True) if number % 2 else x for number, x in enumerate(crops)]


def phones(data):
    rows = []
    for path in sorted((data / "sidd").glob("NOISY*")):
        noisy, clean = read(path), read(str(path).replace("NOISY", "GT"))
        result = denoise(noisy)
        rows.append([psnr(noisy, clean), psnr(result, clean), 255 * (result - clean).mean()])
    print(
        "phones: {:.2f} dB in, {:.2f} out; the mean is off by {:.2f}/255".format(*np.mean(rows, 0))
    )


def correlated(draws, shape, sigma):
    noise = scipy.ndimage.gaussian_filter(draws.normal(size=shape), (0.8, 0.8, 0))
    return sigma * noise / noise.std()


def regions(data):
    draws, rows = np.random.default_rng(0), []
    places = {
        "a quiet quarter": np.s_[:128, :128],
        "a dark strip": np.s_[:40],
        "a paper border": None,
    }
    for name, place in places.items():
        gains = []
        for clean in photographs(data):
            quiet = np.pad(np.zeros((SIDE - 48,) * 2, bool), 24, constant_values=place is None)
            quiet[place or np.s_[:0]] = True
            if "quarter" not in name:
                clean = np.where(quiet[..., None], 0.04 if place else 0.92, clean)
            noisy = (
                clean + correlated(draws, clean.shape, 0.08) * np.where(quiet, 0.15, 1)[..., None]
            )
            result = denoise(noisy)
            gains.append(
                [psnr(result[x], clean[x]) - psnr(noisy[x], clean[x]) for x in (..., quiet)]
            )
        rows.append([name, *(f"{x:.1f}" for x in (*np.mean(gains, 0), np.min(gains, 0)[0]))])
    show(["correlated noise beside", "gain, dB", "in the quiet part", "least gain"], rows)


def textured_regions(data):
    """A part of the scene itself, off the grid of the estimator's blocks, has 0.15 of the noise."""
    draws, rows = np.random.default_rng(0), []
    places = {"128×128": np.s_[22:150, 10:138], "59×70": np.s_[101:160, 60:130]}
    for kind, (size, place) in itertools.product(("white", "correlated"), places.items()):
        gains = []
        for clean in photographs(data):
            white = 0.08 * draws.normal(size=clean.shape)
            noise = white if kind == "white" else correlated(draws, clean.shape, 0.08)
            noise[place] *= 0.15
            pair = denoise(clean + noise), clean + noise
            gains.append(psnr(pair[0][place], clean[place]) - psnr(pair[1][place], clean[place]))
        least = min(gains[::2]), min(gains[1::2])
        rows.append([f"{size}, {kind}", *(f"{x:.1f}" for x in (np.mean(gains), *least))])
    show(["quiet region", "its gain, dB", "least in colour", "least in grey"], rows)


def enlarged(data):
    draws, rows = np.random.default_rng(0), []
    for name, order in (("nearest", 0), ("bilinear", 1), ("bicubic", 3)):
        gains = []
        for small in (x[64:192, 64:192] for x in photographs(data)):
            clean, noisy = (
                scipy.ndimage.zoom(x, (2, 2, 1), order=order, grid_mode=True, mode="reflect")
                for x in (small, small + 0.07 * draws.normal(size=small.shape))
            )
            gains.append(psnr(denoise(noisy), clean) - psnr(noisy, clean))
        rows.append([name, f"{np.mean(gains):.1f}", f"{min(gains):.1f}"])
    show(["enlarged twice by", "gain, dB", "least gain"], rows)


def impulses(data):
    draws, rows = np.random.default_rng(0), []
    for name in ("5% salt and pepper", "0.5% hot pixels, on noise of 5/255"):
        scores = []
        for clean in photographs(data):
            chance = draws.random(clean.shape)
            if "salt" in name:
                noisy = np.where(chance < 0.05, chance < 0.025, clean)
            else:
                heat = (chance < 0.005) * draws.uniform(0.3, 1, clean.shape)
                noisy = (clean + heat + 5 / 255 * draws.normal(size=clean.shape)).clip(0, 1)
            median = scipy.ndimage.median_filter(noisy, (3, 3, 1))
            scores.append([psnr(x, clean) for x in (noisy, median, denoise(noisy))])
        rows.append([name, *(f"{x:.1f}" for x in np.mean(scores, 0))])
    show(["dB", "input", "3×3 median", "denoise"], rows)


def star_field(shape, places, peaks, width):
    rows, columns = np.indices(shape)
    spots = (np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * width**2)) for y, x in places)
    return sum(peak * spot for peak, spot in zip(peaks, spots, strict=True))


def kept(found, stars, places):
    """The share of stars that keep half their peak, and the share of their flux within 9×9."""
    at = tuple(places.T)
    flux, true = (scipy.ndimage.uniform_filter(x, 9)[at].sum() for x in (found, stars))
    return f"{(found[at] > stars[at] / 2).mean():.0%}", f"{flux / true:.0%}"


def sky(data):
    draws, rows = np.random.default_rng(0), []
    places = np.stack(np.meshgrid(*[np.arange(20, 500, 40)] * 2), 2).reshape(-1, 2)
    bright = star_field((512, 512), places[::11] + 20, 10 ** draws.uniform(3, 4.7, 14), 1.5)
    for width in (1.0, 1.5):
        stars = star_field((512, 512), places, 10 * draws.uniform(4, 8, len(places)), width)
        clean = 100 + bright + stars
        counts = draws.poisson(clean)
        result, empty = denoise(counts), clean < 100.1
        gain = 10 * np.log10(
            np.mean((counts - 100)[empty] ** 2) / np.mean((result - 100)[empty] ** 2)
        )
        sigma = unrolled.describe_noise(counts.astype(np.float32)).sigma
        shares = kept(result - 100 - bright, stars, places)
        rows.append(
            [f"simulated, stars of σ = {width} px", f"{sigma:.1f} of 10", f"{gain:.1f}", *shares]
        )
    counts = fits.getdata(data / "sky/M51.fits").astype(np.float32)
    result, background = denoise(counts), scipy.ndimage.median_filter(counts, 9)
    places = places[background[tuple(places.T)] < np.quantile(background, 0.3)]
    stars = star_field(counts.shape, places, 1.9 * draws.uniform(4, 8, len(places)), 1.2)
    shares = kept(denoise(counts + stars) - result, stars, places)
    sigma = unrolled.describe_noise(counts).sigma
    rows.append(["M51, with stars planted", f"{sigma:.2f} of 1.9", "", *shares])
    show(["", "sky's noise, counts", "sky's gain, dB", "keep half their peak", "flux kept"], rows)
    print(f"M51's total changes by {result.sum(dtype=float) / counts.sum(dtype=float) - 1:+.3%}")


def stacks(data):
    draws, frames = np.random.default_rng(0), [x.mean(2)[:128, :128] for x in photographs(data)]
    with seeded(3):
        volumes = [specimen((24, 96, 96)).numpy().clip(0, 1) for _ in range(3)]
    lapses = [np.stack([frame] * 16) for frame in frames[:3]]
    for lapse, time in ((x, t) for x in lapses for t in range(16)):
        lapse[time, 50:70, 6 * time : 6 * time + 20] = 0.9
    kinds = {"volumes": volumes, "time-lapses": lapses, "unrelated frames": [np.stack(frames)]}
    rows = []
    for name, cleans in kinds.items():
        scores = []
        for clean in cleans:
            noisy = clean + 0.1 * draws.normal(size=clean.shape)
            results = denoise(noisy[:, None])[:, 0], denoise(noisy, ndim=3)
            scores.append([psnr(x, clean) for x in results])
        rows.append([name, *(f"{x:.2f}" for x in np.mean(scores, 0))])
    show(["noise of 0.1, dB", "plane by plane", "ndim=3"], rows)


def brightness(data):
    draws, rows = np.random.default_rng(0), []
    for photons in (3, 30, 300):
        changes = []
        for clean in photographs(data):
            counts = draws.poisson(photons * clean).astype(np.float32)
            blocks = [x.reshape(8, 32, 8, 32, -1).sum((1, 3, 4)) for x in (denoise(counts), counts)]
            changes.append([blocks[0].sum() / blocks[1].sum() - 1, np.std(blocks[0] / blocks[1])])
        rows.append([str(photons), *(f"{x:.2%}" for x in np.abs(changes).max(0))])
    show(["photons at white", "change of the total", "spread over 32×32 blocks"], rows)


if __name__ == "__main__":
    run_jobs(
        __doc__, [phones, regions, textured_regions, enlarged, impulses, sky, stacks, brightness]
    )
