"""`unrolled evaluate`."""

import json
from argparse import Namespace

from unrolled._utils.checks import require_count, require_positive
from unrolled._utils.devices import choose_device
from unrolled.cli._common import check_numbers, require_unit_sigma
from unrolled.errors import InputError
from unrolled.evaluation import protocols
from unrolled.evaluation.tables import score_table
from unrolled.models import REFERENCE_SIGMA, load


def run(arguments: Namespace) -> int:
    check_numbers(arguments)
    require_unit_sigma(arguments.sigma)
    if arguments.seed < 0:
        raise InputError("--seed must not be negative")
    device = choose_device(arguments.device)
    model = load(arguments.model).to(device)
    settings = protocols.Settings(device, arguments.seed, not arguments.no_baselines)
    task = model.task
    foreign = ("folder", "sigma", "weight", "tune_on") if task.name == "sparse" else ("snr",)
    for name in foreign:
        if getattr(arguments, name) is not None:
            raise InputError(f"{name} does not apply to a model trained for data={task.name}")

    if task.name == "sparse":
        require_count(arguments.signals, "--signals")
        snr = task.snr if arguments.snr is None else arguments.snr
        rows = protocols.on_sparse_signals(
            model, snr, arguments.signals, arguments.lista_steps, settings
        )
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
    if arguments.json:
        print(json.dumps(rows, indent=2))
    else:
        print(f"{arguments.model}, {len(model.network)} layers: {title}\n\n{score_table(rows)}")
    return 0
