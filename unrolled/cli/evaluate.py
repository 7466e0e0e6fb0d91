"""`unrolled evaluate`."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from unrolled._utils.checks import require_count, require_positive
from unrolled._utils.devices import choose_device
from unrolled._utils.draws import seeded
from unrolled._utils.resources import PHOTOGRAPHS
from unrolled.cli._common import check_numbers, matrix_options, require_unit_sigma, stored_model
from unrolled.errors import InputError
from unrolled.imaging.data.pairs import find_pairs, read_pairs
from unrolled.imaging.data.patterns import read_pattern, read_patterns
from unrolled.imaging.data.photographs import read_folder
from unrolled.imaging.evaluation import blind, protocols
from unrolled.imaging.evaluation.experiments import (
    Blurred,
    Counted,
    Masked,
    Projected,
    Protocol,
    Reduced,
    Scanned,
)
from unrolled.imaging.evaluation.restoration import on_measurements
from unrolled.imaging.modalities.general import Denoising
from unrolled.imaging.models import Denoiser
from unrolled.models import REFERENCE_SIGMA, Model
from unrolled.sparse.training.evaluation import on_sparse_signals
from unrolled.training.cases import Settings
from unrolled.training.tables import Rows, score_table

_DENSITY = 0.1  # for a model that was trained on a range
_SPARSE = "snr", "density", "condition"


def run(arguments: Namespace) -> int:
    check_numbers(arguments)
    require_unit_sigma(arguments.sigma)
    if arguments.seed < 0:
        raise InputError("--seed must not be negative")
    device = choose_device(arguments.device)
    protocol = _protocol(arguments)
    usual = Denoising() if protocol is None else protocol.modality
    arguments.model = arguments.model or usual.default_model()
    model = stored_model(arguments.model, arguments, device)
    settings = Settings(device, arguments.seed, not arguments.no_baselines)
    task, modality = model.task, model.task.modality
    if protocol is not None:
        return _restoring(model, protocol, settings, arguments)
    if modality.is_of_images and (
        not modality.can_draw or (modality.has_operator and model.reads_noise)
    ):
        raise InputError(
            "name a job for this model: --kernel, --kept, --scale, --fourier-mask, --lines, "
            "--views or --psf"
        )
    foreign = _SPARSE if modality.is_of_images else ("folder", "sigma", "weight", "tune_on")
    for name in foreign:
        if getattr(arguments, name) is not None:
            raise InputError(f"{name} does not apply to a model trained for data={task.name}")

    pairs = {}
    if (
        not modality.has_operator
        and arguments.folder
        and arguments.sigma is arguments.noise is None
    ):
        pairs = find_pairs(arguments.folder)
    if arguments.fit_truth and not pairs:
        raise InputError("--fit-truth is for a folder of noisy and clean pairs")
    if pairs or arguments.noise is not None:
        return _blind(model, pairs, settings, arguments)
    if arguments.per_image:
        raise InputError("--per-image goes with --noise, or with a folder of pairs")

    if not modality.is_of_images:
        require_count(arguments.signals, "--signals")
        snr = task.snr if arguments.snr is None else arguments.snr
        density = _DENSITY if model.finds_its_prior else task.density
        density = density if arguments.density is None else arguments.density
        if arguments.condition is not None and not arguments.condition >= 1:
            raise InputError("--condition must be at least 1")
        posed = replace(task, snr=snr, density=density), arguments.condition
        rows = on_sparse_signals(model, *posed, arguments.signals, arguments.lista_steps, settings)
        noise = "noiseless" if snr is None else f"SNR {snr:g} dB"
        title = f"{arguments.signals} signals, a fresh {task.rows}×{task.columns} matrix, {noise}"
    else:
        sigma = arguments.sigma
        if sigma is None:
            sigma = min(max(REFERENCE_SIGMA, task.sigma[0]), task.sigma[1])
        require_positive(sigma, "--sigma")
        folders = arguments.folder, arguments.tune_on
        rows = protocols.on_images(
            model, *folders, sigma, arguments.weight, arguments.max_pixels, settings
        )
        title = f"{arguments.folder or 'the bundled test images'}, sigma {255 * sigma:g}/255"
    return _show(rows, f"{arguments.model}, {len(model.network)} layers: {title}", arguments)


def _show(rows: Rows, title: str, arguments: Namespace) -> int:
    print(json.dumps(rows, indent=2) if arguments.json else f"{title}\n\n{score_table(rows)}")
    return 0


def _protocol(arguments: Namespace) -> Protocol | None:
    """The one that the flags name. The parser lets only --scale come with another."""
    options, scale = matrix_options(arguments), arguments.scale
    shares = [share for share in (arguments.kept, arguments.lines) if share is not None]
    if not all(0 < share <= 1 for share in shares) or not 1 <= scale <= 4:
        raise InputError("--kept and --lines are shares in (0, 1], and --scale is at most 4")
    if arguments.phase and not (arguments.fourier_mask or arguments.lines):
        raise InputError("--phase goes with --fourier-mask or --lines")
    noise = {} if arguments.sigma is None else {"sigma": arguments.sigma}
    named: list[Protocol] = [Reduced(scale=scale, **noise)] if scale > 1 else []
    if arguments.kernel:
        kernels = read_patterns(arguments.kernel, Blurred.modality, options)
        named.append(Blurred(kernels=kernels, **noise))
    if arguments.kept:
        named.append(Masked(kept=arguments.kept, **noise))
    if path := arguments.fourier_mask or arguments.lines:
        sampling = arguments.lines or read_patterns(path, Scanned.modality, options)[0]
        named.append(Scanned(sampling=sampling, phase=arguments.phase, **noise))
    if arguments.views is not None:
        require_count(arguments.views, "--views")
        named.append(Projected(views=arguments.views, **noise))
    if arguments.psf:
        require_positive(arguments.photons, "--photons")
        if noise:
            raise InputError("--psf takes its noise from --photons, not --sigma")
        psf = read_pattern(arguments.psf, Counted.modality, arguments.max_pixels, options)
        named.append(Counted(psf=psf, sigma=arguments.photons**-0.5))
    if len(named) > 1:
        raise InputError("--scale is a job of its own; give it alone")
    return next(iter(named), None)


def _restoring(model: Model, protocol: Protocol, settings: Settings, arguments: Namespace) -> int:
    for name in ("noise", "weight", "tune_on", *_SPARSE, "fit_truth", "per_image"):
        if getattr(arguments, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply to this job")
    with seeded(arguments.seed):
        scenes = None if arguments.folder else protocol.own_scenes()
    if scenes is None:
        files = read_folder(arguments.folder or PHOTOGRAPHS / "test", None, arguments.max_pixels)
        scenes = arguments.folder or "the bundled test images", protocol.scenes_in(files)
    where, clean = scenes
    rows = on_measurements(model, clean, protocol, settings)
    return _show(
        rows, f"{arguments.model}, not told sigma {255 * protocol.sigma:g}/255: {where}", arguments
    )


def _blind(
    model: Model,
    files: dict[str, tuple[Path, Path]],
    settings: Settings,
    arguments: Namespace,
) -> int:
    if not isinstance(model, Denoiser):
        raise InputError(f"--noise does not apply to a model trained for data={model.task.name}")
    if arguments.weight is not None or arguments.tune_on is not None:
        raise InputError("--weight and --tune-on do not apply to pairs, or with --noise")
    if files:
        pairs = read_pairs(files, arguments.max_pixels)
        pairs = map(blind.with_fitted_truth, pairs) if arguments.fit_truth else pairs
        title, clip = f"{len(files)} pair(s) in {arguments.folder}", True
    else:
        if arguments.sigma is not None and arguments.noise not in ("white", "jpeg"):
            raise InputError(f"--sigma does not apply to --noise {arguments.noise}")
        if not 1 <= arguments.quality <= 100:
            raise InputError("--quality must be from 1 to 100")
        require_positive(arguments.photons, "--photons")
        sigma = REFERENCE_SIGMA if arguments.sigma is None else arguments.sigma
        noise = blind.AddedNoise(arguments.noise, sigma, arguments.quality, arguments.photons)
        folder = arguments.folder or PHOTOGRAPHS / "test"
        pairs = blind.simulated_pairs(folder, noise, arguments.seed, arguments.max_pixels)
        title, clip = f"{arguments.folder or 'the bundled test images'}, {noise}", False
        settings = replace(settings, baselines=settings.baselines and noise.kind != "none")
    means, by_image = blind.on_pairs(model, pairs, clip, settings)
    if arguments.json:
        print(json.dumps(means | ({"images": by_image} if arguments.per_image else {}), indent=2))
        return 0
    print(f"{arguments.model}, given nothing but the image: {title}\n\n{score_table(means)}")
    if arguments.per_image:
        print(f"\n{score_table(by_image, 'image')}")
    return 0
