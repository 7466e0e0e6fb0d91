"""Camera shake, clipped lights and upscaling.

    python benchmarks/shake.py DATA [--only JOB ...]

DATA holds shake/levin, shake/clipped, set5, bsd68 and polyu, as datasets/README.md describes them.
"""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from common import photograph, psnr, run_jobs, show
from PIL import Image

import unrolled
from unrolled.cli.main import main
from unrolled.imaging.operators.blur import Blur

BORDER, FARTHEST = 15, 10


def read(path):
    return np.asarray(Image.open(path), np.float32) / 255


def aligned_psnr(image, clean):
    """Inside a border, at the best bilinear shift in quarters of a pixel."""
    image, inside = np.asarray(image).clip(0, 1), np.s_[BORDER:-BORDER, BORDER:-BORDER]

    def score(shift, order):
        return psnr(scipy.ndimage.shift(image, shift, order=order)[inside], clean[inside])

    whole = itertools.product(range(-FARTHEST, FARTHEST + 1), repeat=2)
    best = max(whole, key=lambda shift: psnr(np.roll(image, shift, (0, 1))[inside], clean[inside]))
    return max(score(np.add(best, x), 1) for x in itertools.product(np.arange(-3, 4) / 4, repeat=2))


def levin(data):
    folder, rows = data / "shake/levin", []
    for scene, number in itertools.product((1, 2), range(1, 9)):
        blurred = read(folder / f"im{scene}_k{number}.png")
        kernel = np.load(folder / f"k{number}.npy")
        turned = scipy.ndimage.rotate(np.pad(kernel, 2), 5, reshape=False, order=1)
        results = [
            blurred,
            *(unrolled.restore(blurred, kernel=k) for k in ("auto", kernel, turned)),
        ]
        rows.append([aligned_psnr(x, read(folder / f"im{scene}_sharp.png")) for x in results])
    gains = np.array(rows) - np.array(rows)[:, :1]
    show(
        ["16 captures, dB", "input", '"auto"', "measured kernel", "that, turned by 5°"],
        [
            ["mean", *(f"{x:.2f}" for x in np.mean(rows, 0))],
            ["least gain", *(f"{x:.1f}" for x in gains.min(0))],
        ],
    )


def defocus(data):
    draws, rows, paths = np.random.default_rng(0), [], sorted((data / "bsd68").glob("*.png"))
    for number, diameter in enumerate((7, 12, 19, 27)):
        kernel, gains = unrolled.operators.disc_kernel(diameter).numpy(), []
        for clean in map(read, paths[number::12]):
            exact, reach = scipy.signal.fftconvolve(clean, kernel, "valid"), len(kernel) // 2
            blurred = (exact + 0.01 * draws.normal(size=exact.shape)).astype(np.float32)
            clean = clean[reach:-reach, reach:-reach]
            found = (unrolled.restore(blurred, kernel=x) for x in ("auto", kernel))
            gains.append([psnr(x, clean) - psnr(blurred, clean) for x in found])
        least = min(ours / best for ours, best in gains)
        rows.append([str(diameter), *(f"{x:.2f}" for x in np.mean(gains, 0)), f"{least:.0%}"])
    show(["disc, pixels", '"auto" gains, dB', "the true kernel", "least share"], rows)


def sharp(data):
    scores = [
        psnr(unrolled.restore(image, kernel="auto") + 1e-6, image)
        for image in map(read, sorted((data / "bsd68").glob("*.png")))
    ]
    print(f"sharp photographs that come back above 38 dB: {sum(x > 38 for x in scores)} of 68")


def night_scene(clean, kernel, draws):
    """A dim photograph with twelve lamps of 5 to 30 times white, blurred, and stored in 8 bits."""
    scene, (rows, columns) = 0.5 * clean**1.5, np.indices(clean.shape)
    for row, column in draws.uniform(20, np.subtract(clean.shape, 20), (12, 2)):
        scene[np.hypot(rows - row, columns - column) < draws.uniform(1.2, 4.2)] = draws.uniform(
            5, 30
        )
    exact, reach = scipy.signal.fftconvolve(scene, kernel, "valid"), len(kernel) // 2
    stored = (255 * (exact + 0.005 * draws.normal(size=exact.shape))).round().clip(0, 255)
    return stored.astype(np.float32) / 255, scene[reach:-reach, reach:-reach].clip(0, 1)


def clipped(data):
    def scores(blurred, clean, kernel):
        image = torch.from_numpy(np.atleast_3d(blurred)).movedim(2, 0)[None]
        blur = Blur(torch.tensor(kernel / kernel.sum()), blurred.shape[:2])
        sigma = unrolled.modalities.Deblurring().noise_level(blur, image)
        plain = unrolled.load("restore")(image, blur, sigma)[0].movedim(0, 2).squeeze()
        return [psnr(x, clean) for x in (blurred, plain, unrolled.restore(blurred, kernel=kernel))]

    draws, nights = np.random.default_rng(0), []
    for number, path in enumerate(sorted((data / "bsd68").glob("*.png"))[:8], 1):
        kernel = np.load(data / f"shake/levin/k{number}.npy")
        nights.append(scores(*night_scene(read(path), kernel, draws), kernel))
    city, clean, kernel = (
        read(data / f"shake/clipped/city{name}.png") for name in ("", "_sharp", "_kernel")
    )
    median = scipy.ndimage.median_filter(city, (3, 3, 1))
    city = np.where(np.abs(city - median) > 0.1, median, city)  # without its specks
    rows = {"8 simulated nights": np.mean(nights, 0), "city": scores(city, clean, kernel)}
    show(
        ["dB", "input", "the model alone", "restore"],
        [[name, *(f"{x:.2f}" for x in row)] for name, row in rows.items()],
    )


def upscaling(data):
    def luma_psnr(image, clean, scale):
        luma = np.array([65.481, 128.553, 24.966]) / 255
        inside = np.s_[scale:-scale, scale:-scale]
        return psnr((np.asarray(image).clip(0, 1) @ luma)[inside], (clean @ luma)[inside])

    rows = []
    for scale in (2, 4):
        pairs = []
        for path in sorted((data / "set5").glob("*.png")):
            clean = Image.open(path).convert("RGB")
            clean = clean.crop((0, 0, *(side - side % scale for side in clean.size)))
            small = clean.resize([side // scale for side in clean.size], Image.BICUBIC)
            results = (unrolled.restore(small, scale=scale, sigma=x) / 255 for x in (0, None))
            pairs.append([luma_psnr(x, np.asarray(clean) / 255, scale) for x in results])
        loss = -np.diff(pairs).min()
        rows.append([f"Set5, ×{scale}", *(f"{x:.2f}" for x in (*np.mean(pairs, 0), loss))])
    pairs = []
    for path in sorted((data / "polyu").glob("*_real*"))[::4]:
        noisy, clean = (read(x)[:256, :256] for x in (path, str(path).replace("_real", "_mean")))
        larger = unrolled.restore(clean, scale=2, sigma=0).numpy().clip(0, 1)
        pairs.append([psnr(unrolled.restore(noisy, scale=2, sigma=x), larger) for x in (0, None)])
    loss = -np.diff(pairs).min()
    rows.append(["real noise, ×2", *(f"{x:.2f}" for x in (*np.mean(pairs, 0), loss))])
    show(["dB", "sigma=0", "no sigma given", "largest loss"], rows)


def large(data):
    """A bundled photograph repeated to 4000×3000, and the same overexposed."""
    scene = photograph("astronaut", 4096)[:, :3060, :4060].numpy()
    kernel = np.kron(np.load(data / "shake/levin/k6.npy"), np.ones((2, 2))) / 4
    blurred = scipy.signal.fftconvolve(scene, kernel[None], "valid")[:, :3000, :4000]
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.jpg"), Path(folder, "out.jpg")
        for exposure in (0.95, 2):
            pixels = (255 * exposure * blurred).clip(0, 255).round().astype(np.uint8)
            Image.fromarray(np.moveaxis(pixels, 0, 2)).save(source, quality=92)
            started = time.perf_counter()
            main(["restore", str(source), "--kernel", "auto", "-o", str(target), "--overwrite"])
            share = (pixels == 255).mean()
            print(f"12 megapixels, {share:.0%} clipped: {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    run_jobs(__doc__, [levin, defocus, sharp, clipped, upscaling, large])
