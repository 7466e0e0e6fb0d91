"""The pictures of a run. They use no pyplot, and so no global state or display."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from unrolled._utils.files import replacing
from unrolled.core import Network
from unrolled.schedules import YosidaSchedule
from unrolled.training.cases import Case, Scores
from unrolled.training.tables import COLUMNS

_EXAMPLES = 3
_PANELS = {
    "median_distance": "median",
    "p95_distance": "95th percentile",
    "worst_distance": "worst",
    "violation": "worst violation of a constraint",
}
_ATTOUCH = {"inertia": "inertia 1 − α/k", "step_size": "step s", "index": "index λₖ"}
_ATTOUCH["damping"] = "damping α"


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:] or None, dpi=110)


def draw_examples(case: Case, answer: Tensor, path: Path) -> None:
    count = min(_EXAMPLES, len(answer))
    figure = Figure((9, 3.1 * count), layout="constrained")
    case.draw(figure, answer * case.units, count)
    save(figure, path)


def draw_errors(
    cases: Sequence[Case],
    outputs: Mapping[str, Callable[[Case], Iterable[Tensor]]],
    objective: bool,
    path: Path,
) -> None:
    """Each method's mean over the cases, after each layer."""
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.subplots()

    def score(case: Case, answer: Tensor) -> float:
        if objective and (error := case.objective_error(answer)) is not None:
            axes.set(yscale="log", ylabel="relative error of the objective")
            return error.mean().item()
        if case.clean is None:
            axes.set(yscale="log", ylabel="objective")
            return case.problem.objective(answer).mean().item()
        axes.set_ylabel(COLUMNS[case.metric][0])
        return case.quality(answer * case.units).item()

    for name, run in outputs.items():
        values = torch.tensor([[score(case, x) for x in run(case)] for case in cases]).mean(0)
        axes.plot(range(1, len(values) + 1), values, "o-", markersize=4, label=name)
    axes.set_xlabel("layer")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    save(figure, path)


def errors_figure(scores: Mapping[str, Sequence[Scores]]) -> Figure:
    """A panel for each statistic, from each method's scores after each layer."""
    last = [by_layer[-1] for by_layer in scores.values()]
    keys = [key for key in _PANELS if any(own.get(key) for own in last)]
    figure = Figure((3.3 * len(keys), 3.4), layout="constrained")
    panels = figure.subplots(1, len(keys), squeeze=False)[0]
    for key, axes in zip(keys, panels, strict=True):
        for name, by_layer in scores.items():
            values = [own[key] for own in by_layer]
            axes.plot(range(1, len(values) + 1), values, "o-", markersize=3, label=name)
        axes.set(xlabel="layer", title=_PANELS[key], yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if key != "violation" and axes is not panels[0]:
            axes.sharey(panels[0])
    panels[0].set_ylabel("‖x − x*‖/‖x*‖")
    panels[0].autoscale()
    panels[0].legend(fontsize=8)
    return figure


def coefficients_figure(learned: Network, start: Network | None, level: float | None) -> Figure:
    """Each coefficient by layer, beside the rule that it started from."""
    after = {name: values.cpu() for name, values in learned.coefficients(level).items()}
    before = {} if start is None else start.coefficients(level)
    symbols = _ATTOUCH if isinstance(learned[0].schedule, YosidaSchedule) else {}
    figure = Figure((2.8 * max(len(after), 2), 3), layout="constrained")
    panels = figure.subplots(1, max(len(after), 1), squeeze=False)[0]
    layers = range(1, len(learned) + 1)
    for (name, values), axes in zip(after.items(), panels, strict=False):
        if name in before:
            axes.plot(layers, before[name], "--", color="grey", label="the paper's rule")
        axes.plot(layers, values, "o-", markersize=4, label="learned")
        both = torch.cat([before.get(name, values), values])
        wide = name != "inertia" and both.min() > 0 and both.max() > 20 * both.min()
        title = symbols.get(name, name.replace("_", " "))
        axes.set(title=title, xlabel="layer", yscale="log" if wide else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if before:
        legend = dict(zip(*reversed(panels[0].get_legend_handles_labels()), strict=True))
        panels[0].legend(legend.values(), legend.keys(), fontsize=8)
    return figure
