"""The pictures of a run. They use no pyplot, and so no global state or display."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from unrolled._utils.files import replacing
from unrolled.core import Network
from unrolled.evaluation.cases import Case
from unrolled.evaluation.metrics import psnr

_EXAMPLES = 3


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110)


def draw_examples(case: Case, answer: Tensor, path: Path) -> None:
    count = min(_EXAMPLES, len(answer))
    figure = Figure((9, 3.1 * count), layout="constrained")
    restored = answer * case.units
    if case.is_sparse:
        for row, axes in enumerate(figure.subplots(count, squeeze=False)[:, 0]):
            axes.plot(case.clean[row], "o", fillstyle="none", label="clean")
            axes.plot(restored[row], ".", label="recovered")
            axes.legend(loc="upper right")
        return save(figure, path)
    columns = {"noisy": case.problem.start.x, "restored": restored, "clean": case.clean}
    for row, panels in enumerate(figure.subplots(count, 3, squeeze=False)):
        for axes, (name, images) in zip(panels, columns.items(), strict=True):
            image = images[row].clamp(0, 1)
            axes.imshow(
                image.movedim(0, -1) if len(image) == 3 else image[0], "gray", vmin=0, vmax=1
            )
            quality = "" if name == "clean" else f", {psnr(images, case.clean)[row]:.1f} dB"
            axes.set_title(name + quality)
            axes.set_axis_off()
    return save(figure, path)


def draw_errors(
    case: Case, outputs: Mapping[str, Sequence[Tensor]], objective: bool, path: Path
) -> None:
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, answers in outputs.items():
        errors = [case.objective_error(answer) if objective else None for answer in answers]
        values = [error.mean().item() for error in errors if error is not None]
        if values:
            axes.set(yscale="log", ylabel="relative error of the objective")
        else:
            values = [case.distortion(answer) * (1 if case.is_sparse else -1) for answer in answers]
            axes.set_ylabel("NMSE, dB" if case.is_sparse else "PSNR, dB")
        axes.plot(range(1, len(values) + 1), values, "o-", markersize=4, label=name)
    axes.set_xlabel("layer")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    save(figure, path)


def draw_schedules(network: Network, levels: Tensor | None, path: Path) -> None:
    """Coefficients that depend on the level are drawn at the median one."""
    level = None if levels is None else levels.median()[None]
    names = list(network[0].schedule.rules)
    figure = Figure((2.8 * len(names), 2.8), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        values = torch.stack(
            [
                layer.schedule.rules[name](torch.tensor(float(k)), level).flatten()
                for k, layer in enumerate(network, 1)
            ]
        )
        axes.plot(range(1, len(values) + 1), values, "o-", markersize=4)
        wide = values.min() > 0 and values.max() > 20 * values.min()
        axes.set(title=name, xlabel="layer", yscale="log" if wide else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    save(figure, path)
