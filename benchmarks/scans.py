"""CT, volumes and a lasso through an operator.

    python benchmarks/scans.py DATA [--only JOB ...]

DATA holds ct/head, ct/tooth.h5 and volumes/bars, as datasets/README.md describes them.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import scipy.fft
import scipy.ndimage
import tifffile
import torch
from common import psnr, run_jobs, seconds, show
from skimage.transform import iradon, iradon_sart, radon, resize

import unrolled
from unrolled._utils.draws import seeded
from unrolled.imaging.evaluation.experiments import Counted
from unrolled.imaging.evaluation.restoration import on_measurements
from unrolled.imaging.io import images, scans
from unrolled.imaging.modalities.cells import specimen, widefield_psf
from unrolled.io import matrices
from unrolled.operators import Radon, VolumeBlur
from unrolled.training.cases import Settings

SART_PASSES = 12


def projector(data):
    image, angles = torch.rand(512, 512), np.arange(180.0)
    operator = Radon(angles, 512)
    sinogram = operator(image)
    rows = []
    for name, ours, theirs in (
        ("projection", partial(operator, image), partial(radon, image.numpy(), angles)),
        (
            "filtered back-projection",
            partial(operator.filtered_back_projection, sinogram),
            partial(iradon, sinogram.T.numpy(), angles),
        ),
    ):
        own, other = seconds(ours), seconds(theirs)
        rows.append([name, f"{1e3 * own:.0f}", f"{1e3 * other:.0f}", f"{other / own:.0f}×"])
    show(["512², 180 views", "ours, ms", "scikit-image, ms", "ratio"], rows)


def methods(sinogram, angles, error):
    """The least error of each. SART and TV get the setting that is best for this very scan."""
    image, sart = None, []
    for _ in range(SART_PASSES):
        image = iradon_sart(sinogram.T, angles, image, clip=(0, np.inf))
        sart.append(error(image))
    weights = sinogram.max() * np.array([0.001, 0.003, 0.01])
    by_tv = [unrolled.restore_tv(sinogram, x, angles=angles, tol=0.02).x.numpy() for x in weights]
    ours = unrolled.restore(sinogram, angles=angles).numpy()
    return [error(iradon(sinogram.T, angles)), min(sart), min(map(error, by_tv)), error(ours)]


def ct(data):
    angles, noise, heads = np.arange(45) * 4.0, np.random.default_rng(0), []
    for path in sorted((data / "ct/head").glob("*.dcm")):
        units = images.read(path).pages[0].pixels.reshape(256, 2, 256, 2)
        clean = ((units + 1000) / 3000).clip(0, 1).mean((1, 3))
        exact = radon(clean, angles).T
        sinogram = (exact + 0.002 * exact.max() * noise.normal(size=exact.shape)).astype("f4")
        heads.append(methods(sinogram, angles, lambda x, clean=clean: -psnr(x, clean)))

    scan = scans.read_exchange(data / "ct/tooth.h5", matrices.USUAL)
    binned = scan.sinograms[0].reshape(181, -1, 2).mean(2)
    whole = scipy.ndimage.shift(binned, (0, 160 - 147.5), order=1, mode="nearest")
    seen = np.arange(181) % 6 == 0

    def unseen_error(image):
        misfit = radon(image, scan.degrees[~seen]).T - whole[~seen]
        return np.linalg.norm(misfit) / np.linalg.norm(whole[~seen])

    tooth = methods(whole[seen], scan.degrees[seen], unseen_error)
    show(
        ["scan", "FBP", "SART", "restore_tv", "restore"],
        [
            ["heads, 45 views, dB", *(f"{-x:.2f}" for x in np.mean(heads, 0))],
            ["tooth, 31 views, error on the rest", *(f"{x:.2%}" for x in tooth)],
        ],
    )


def _with_faults(sinogram, draws):
    peak, (_, detectors) = sinogram.max(), sinogram.shape

    def changed(places, values):
        copy = sinogram.copy()
        copy[places] = values
        return copy

    some = draws.choice(np.arange(detectors // 5, 4 * detectors // 5), 3, replace=False)
    struck = draws.random(sinogram.shape) < 0.005
    return {
        "none": sinogram,
        "two dead detectors": changed((..., some[:2]), 0),
        "one stuck at the peak": changed((..., some[2]), peak),
        "0.5% stray counts": changed(struck, draws.uniform(0, 2 * peak, struck.sum())),
        "gains uneven by 1%": sinogram * (1 + 0.01 * draws.normal(size=detectors)),
        "offsets of 1% of the peak": sinogram + 0.01 * peak * draws.normal(size=detectors),
    }


def faults(data):
    angles, draws, scores = np.arange(90) * 2.0, np.random.default_rng(5), {}
    for path in sorted((data / "ct/head").glob("*.dcm")):
        units = images.read(path).pages[0].pixels.reshape(128, 4, 128, 4)
        clean = ((units + 1000) / 3000).clip(0, 1).mean((1, 3))
        exact = radon(clean, angles).T
        noisy = exact + 0.002 * exact.max() * draws.normal(size=exact.shape)
        for name, sinogram in _with_faults(noisy, draws).items():
            found = (unrolled.restore(sinogram, angles=angles, impulses=x) for x in (False, None))
            own = [psnr(x, clean) for x in (iradon(sinogram.T, angles), *found)]
            scores.setdefault(name, []).append(own)
    rows = [
        [
            name,
            *(f"{x:.1f}" for x in (*np.mean(own, 0), (scores["none"] - np.array(own))[:, 2].max())),
        ]
        for name, own in scores.items()
    ]
    show(["fault", "FBP, dB", "impulses=False", "restore", "largest loss"], rows)


def slice_time(data):
    units = images.read(min((data / "ct/head").glob("*.dcm"))).pages[0].pixels[..., 0]
    angles, before = np.arange(229) * 180 / 229, torch.get_num_threads()
    exact = radon(resize(((units + 1000) / 3000).clip(0, 1), (251, 251)), angles).T
    noisy = exact + 0.002 * exact.max() * np.random.default_rng(0).normal(size=exact.shape)
    torch.set_num_threads(1)
    for dtype in ("float32", "float64"):
        taken = seconds(partial(unrolled.restore, noisy.astype(dtype), angles=angles), 3)
        print(f"229 views of 251 detectors, {dtype}, one thread: {taken:.1f} s")
    torch.set_num_threads(before)


def volumes(data):
    psf, model = widefield_psf((17, 25, 25), 0.16, 0.75), unrolled.load("volume")
    with seeded(1):
        cells = [specimen((48, 104, 104))[None] for _ in range(6)]
    rows, settings = [], Settings(torch.device("cpu"), 1, True)
    for photons in (20, 100, 1000):
        scores = on_measurements(model, cells, Counted(sigma=photons**-0.5, psf=psf), settings)
        names = "input", "Richardson–Lucy", "model"
        rows.append([str(photons), *(f"{scores[name]['psnr']:.2f}" for name in names)])
    show(["photons at white", "input", "Richardson–Lucy", "restore"], rows)
    stack, psf, truth = (
        tifffile.imread(data / f"volumes/bars/{name}.tif") for name in ("data", "psf", "truth")
    )
    for name, x in (("input", stack), ("restore", unrolled.restore(stack, kernel=psf).numpy())):
        print(f"bars, {name}: correlation {np.corrcoef(x.ravel(), truth.ravel())[0, 1]:.3f}")


def _large_volume():
    psf, block = widefield_psf((33, 49, 49), 0.16, 0.75), specimen((64, 128, 128))
    blurred = VolumeBlur(psf, block.shape, "periodic")(block).repeat(1, 4, 4)
    counts, started = torch.poisson(300 * blurred.clamp(min=0)), time.perf_counter()
    unrolled.restore(counts, kernel=psf)
    return time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def large_volume(data):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        taken, kilobytes = pool.submit(_large_volume).result()
    print(f"64×512×512, a PSF of 33×49×49: {taken:.0f} s, {kilobytes / 1e6:.1f} GB at the peak")


def lasso(data):
    size, draws = 2**18, np.random.default_rng(0)
    rows = draws.permutation(size)[: size // 4]
    x = draws.normal(size=size) * (draws.random(size) < 0.02)

    def forward(x):
        return scipy.fft.dct(x, norm="ortho")[rows]

    def adjoint(y):
        return scipy.fft.idct(np.bincount(rows, y, size), norm="ortho")

    b = forward(x) + 0.003 * draws.normal(size=len(rows))
    solve = partial(unrolled.lasso, (forward, adjoint), b, 0.005)
    taken = seconds(solve)
    print(f"a lasso through a quarter of a DCT of 2¹⁸: {taken:.1f} s to a gap of {solve().gap:.0e}")


if __name__ == "__main__":
    run_jobs(__doc__, [projector, ct, faults, slice_time, volumes, large_volume, lasso])
