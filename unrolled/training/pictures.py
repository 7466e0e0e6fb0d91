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
from unrolled.schedules import YosidaSchedule

_EXAMPLES = 3
_ATTOUCH = {"inertia": "inertia 1 − α/k", "step_size": "step s", "index": "index λₖ"}


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110)


def draw_examples(case: Case, answer: Tensor, path: Path) -> None:
    count = min(_EXAMPLES, len(answer))
    figure = Figure((9, 3.1 * count), layout="constrained")
    restored = answer * case.units
    if case.is_sparse:
        for row, axes in enumerate(figure.subplots(count, squeeze=False)[:, 0]):
            if case.clean is not None:
                axes.plot(case.clean[row], "o", fillstyle="none", label="clean")
            axes.plot(restored[row], ".", label="recovered")
            axes.legend(loc="upper right")
        return save(figure, path)
    columns = {"noisy": case.problem.answer(case.problem.start), "restored": restored}
    columns |= {} if case.clean is None else {"clean": case.clean}
    for row, panels in enumerate(figure.subplots(count, len(columns), squeeze=False)):
        for axes, (name, images) in zip(panels, columns.items(), strict=True):
            image = (images[row].abs() if images.is_complex() else images[row]).clamp(0, 1)
            axes.imshow(
                image.movedim(0, -1) if len(image) == 3 else image[0], "gray", vmin=0, vmax=1
            )
            scored = case.clean is not None and name != "clean"
            quality = f", {psnr(images, columns['clean'])[row]:.1f} dB" if scored else ""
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
        elif case.clean is None:
            values = [case.problem.objective(answer).mean().item() for answer in answers]
            axes.set(yscale="log", ylabel="objective")
        else:
            values = [case.distortion(answer) * (1 if case.is_sparse else -1) for answer in answers]
            axes.set_ylabel("NMSE, dB" if case.is_sparse else "PSNR, dB")
        axes.plot(range(1, len(values) + 1), values, "o-", markersize=4, label=name)
    axes.set_xlabel("layer")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    save(figure, path)


def draw_schedules(learned: Network, start: Network, levels: Tensor | None, path: Path) -> None:
    """Each coefficient beside the rule that it started from, at the median level."""
    level = None if levels is None else levels.median()[None]
    names = list(learned[0].schedule.rules)
    symbols = _ATTOUCH if isinstance(learned[0].schedule, YosidaSchedule) else {}
    figure = Figure((2.8 * max(len(names), 2), 3), layout="constrained")
    panels = figure.subplots(1, max(len(names), 1), squeeze=False)[0]
    for name, axes in zip(names, panels, strict=False):
        before, after = (_by_layer(network, name, level) for network in (start, learned))
        layers = range(1, len(after) + 1)
        axes.plot(layers, before, "--", color="grey", label="the paper's rule")
        axes.plot(layers, after, "o-", markersize=4, label="learned")
        both = torch.cat([before, after])
        wide = both.min() > 0 and both.max() > 20 * both.min()
        axes.set(title=symbols.get(name, name), xlabel="layer", yscale="log" if wide else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if names:
        legend = dict(zip(*reversed(panels[0].get_legend_handles_labels()), strict=True))
        panels[0].legend(legend.values(), legend.keys(), fontsize=8)
    save(figure, path)


def _by_layer(network: Network, name: str, level: Tensor | None) -> Tensor:
    rules = [layer.schedule.rules[name] for layer in network]
    return torch.stack(
        [rule(torch.tensor(float(k)), level).flatten() for k, rule in enumerate(rules, 1)]
    )
