"""What each second solver or estimator buys: python benchmarks/variants.py

Each row does one job twice: as it is, and with that variant switched off, so that the next most
general one runs.
"""

import warnings
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
import torch
from common import in_turns, machine, noisy, photograph, show

import unrolled
from unrolled import algorithms, modalities, operators, problems
from unrolled.imaging.kernels.cpu import tv_whole
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.blur_kernels import bicubic_kernel
from unrolled.imaging.steps import tv_splitting
from unrolled.imaging.tasks import denoise_tv as tv_task
from unrolled.sparse.kernels import lasso_whole, whole_gram

CLEAN = photograph(size=512)[:, 100:356, 130:386].contiguous()
KNOWN = torch.rand(256, 256, generator=torch.Generator().manual_seed(0)) < 0.4
MOTION = operators.motion_kernel(15, 30)


def switch(owner, name, value):
    return partial(patch.object, owner, name, value)


def tv_jobs():
    small, large = noisy(CLEAN[:, :64, :64]), noisy(photograph(size=2048))
    tv, signal = partial(unrolled.denoise_tv, weight=0.07), noisy(CLEAN.flatten()[:20_000])
    in_one_loop = switch(tv_whole, "suits", lambda _: True)
    in_bands = switch(tv_whole, "suits", lambda _: False)
    yield "TV in one loop", "64²", "bands", partial(tv, small), in_bands
    yield "TV in bands", "2048²", "one loop", partial(tv, large), in_one_loop
    iterated = switch(tv_task, "solve_tv_signals", lambda *_: None)
    yield "exact 1-D TV", "20,000 samples", "the TV kernel", partial(tv, signal), iterated
    heavy = partial(tv, signal, weight=2.0)
    yield "exact 1-D TV", "the same, heavy weight", "the TV kernel", heavy, iterated
    yield "the TV kernels", "256²", "layers", partial(tv, noisy(CLEAN)), {"fused": False}

    network = unrolled.unroll(algorithms.linearised_admm(), 10)
    posed = problems.TVDenoising(noisy(CLEAN)[None], 0.07)

    @torch.enable_grad()
    def step(fused=True):
        network(posed, fused=fused).sum().backward()

    yield "the TV network's kernel", "a training step", "layers", step, {"fused": False}
    inpaint = partial(unrolled.restore_tv, noisy(CLEAN, 0.01) * KNOWN, 0.005, mask=KNOWN, tol=1e-3)
    general = switch(tv_splitting, "Mask", type(None))
    yield "TV with the mask in its prox", "256²", "the general splitting", inpaint, general
    blurred = noisy(operators.Convolution(MOTION)(CLEAN), 0.01)
    deblur = partial(unrolled.restore_tv, blurred, 0.002, kernel=MOTION, tol=1e-3)
    general = switch(tv_splitting, "Blur", type(None))
    yield "TV with the blur split off", "256², motion", "the general splitting", deblur, general


def lasso_jobs():
    rng = np.random.default_rng(0)

    def job(rows, columns, count):
        A = rng.normal(size=(columns, rows)).T / rows**0.5  # by columns, as solvers prefer
        x = rng.normal(size=(count, columns)) * (rng.random((count, columns)) < 0.1)
        return partial(unrolled.lasso, A, x @ A.T, 0.05)

    sets = switch(whole_gram, "FEWEST_SAMPLES", 10**9)
    yield (
        "lasso on the whole Gram matrix",
        "1,000 of 250×500",
        "working sets",
        job(250, 500, 1000),
        sets,
    )
    rounds = switch(lasso_whole, "MOST_VALUES", 0)
    yield "lasso in one loop", "one of 250×500", "rounds in Python", job(250, 500, 1), rounds
    A, b, _ = job(100, 500, 1).args
    yield (
        "lasso in one loop",
        "a path, 100×500",
        "rounds in Python",
        partial(unrolled.lasso_path, A, b[0]),
        rounds,
    )
    yield "the lasso's kernels", "one of 250×500", "ADMM layers", job(250, 500, 1), {"fused": False}


def solvers():
    rows = []
    for variant, work, instead, run, off in [*tv_jobs(), *lasso_jobs()]:

        def without(run=run, off=off):
            with nullcontext() if isinstance(off, dict) else off():
                run(**off if isinstance(off, dict) else {})

        run(), without()
        own, other = in_turns(run, without, rounds=3)
        rows.append([variant, work, f"{1e3 * own:.2f}", instead, f"{other / own:.1f}×"])
    show(["variant", "on", "ms", "without it", "slower by"], rows)


def estimators():
    """Each kind's own rule beside the two general ones, under three kinds of noise."""
    images, angles = CLEAN[None], np.arange(0, 180, 4.0)
    radon = operators.Radon(angles, 256)
    kinds = {
        "a blurred photograph": (modalities.Deblurring(), Blur(MOTION, (256, 256), 1, "mirror")),
        "a thumbnail": (modalities.Deblurring(), Blur(bicubic_kernel(2), (128, 128), 2, "mirror")),
        "missing pixels": (modalities.Inpainting(), operators.Mask(KNOWN)),
        "k-space": (modalities.MRI(), operators.SubsampledFourier(KNOWN, real=True)),
        "a sinogram": (modalities.Tomography(), 1 / 256 * radon),
    }
    rows = []
    for name, (kind, operator) in kinds.items():
        exact = operator(images)
        white = torch.randn_like(exact)
        noises = [0.003 * white, 0.03 * white]
        if kind.is_on_pixels:
            smooth = operators.Convolution(operators.gaussian_kernel(0.8))(white)
            noises.append(0.03 * smooth / smooth.std())
        rules = [
            partial(kind.noise_level, operator),
            partial(modalities.Modality().noise_level, operator),
            lambda values: unrolled.estimate_noise(values.real[0, 0]),
        ]
        ratios = [
            [rule(exact + noise * (exact != 0)).item() / noise.std() for noise in noises]
            for rule in rules
        ]
        rows.append([name, *(", ".join(f"{x:.2f}" for x in each) for each in ratios)])
    show(["estimated σ over true", "its own rule", "any operator's", "white noise's"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    print(machine(), end="\n\n")
    with torch.no_grad():
        solvers()
        estimators()
