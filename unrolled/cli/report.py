"""`unrolled report`."""

import csv
import io
import math
import re
import statistics
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from unrolled._utils.files import replacing, write_text
from unrolled.training.runs import Group, collect
from unrolled.training.tables import COLUMNS, markdown

_FORMATS = {name: (f"test {label}", form) for name, (label, form) in COLUMNS.items()}
_FORMATS["val_loss"] = ("validation loss", ".4f")
_REFERENCE_STYLES = ("--", ":", "-.", (0, (1, 3)))


class _Row(NamedTuple):
    settings: tuple[str, ...]
    method: str
    runs: int
    scores: dict[str, list[float]]


def run(arguments: Namespace) -> int:
    folder: Path = arguments.folder
    keys, groups, failures = collect(folder)
    metrics = [name for name in _FORMATS if any(name in group.scores for group in groups)]
    text = _markdown(keys, groups, metrics, failures)
    write_text(folder / "report.md", text)
    write_text(folder / "report.csv", _spreadsheet(keys, groups, metrics, failures))
    if metrics:
        _plot(keys, groups, metrics, folder / "report.png")
    print(f"{text}\nWrote report.md, report.csv{' and report.png' * bool(metrics)} in {folder}")
    return 0


def _rows(groups: list[Group]) -> list[_Row]:
    """The learned networks, and then each reference: once, if it is the same in every group."""
    rows = [_Row(group.settings, "learned", group.runs, group.scores) for group in groups]
    for method in _references(groups):
        own = [
            _Row(g.settings, method, g.runs, g.references[method])
            for g in groups
            if method in g.references
        ]
        if len(own) == len(groups) > 1 and all(_agree(row.scores, own[0].scores) for row in own):
            own = [own[0]._replace(settings=("any",) * len(own[0].settings))]
        rows += own
    return rows


def _references(groups: list[Group]) -> list[str]:
    return list(dict.fromkeys(method for group in groups for method in group.references))


def _agree(first: dict[str, list[float]], second: dict[str, list[float]]) -> bool:
    names = first.keys() - {"compiled"}  # no two times agree
    return names == second.keys() - {"compiled"} and all(
        math.isclose(statistics.fmean(first[name]), statistics.fmean(second[name]), rel_tol=1e-4)
        for name in names
    )


def _plain(text: str) -> str:
    """So that Markdown shows it as it is."""
    return re.sub(r"([|<\\`*]|\](?=\())", r"\\\1", " ".join(text.split()))


def _spread(values: list[float]) -> float:
    return (
        statistics.stdev(values)
        if len(values) > 1 and all(map(math.isfinite, values))
        else math.nan
    )


def _markdown(
    keys: list[str], groups: list[Group], metrics: list[str], failures: dict[str, str]
) -> str:
    def cell(values: list[float] | None, form: str) -> str:
        if not values:
            return ""
        mean = format(statistics.fmean(values), form)
        return mean if len(values) == 1 else f"{mean} ± {_spread(values):{form}}"

    body = [
        [*map(_plain, row.settings), _plain(row.method), str(row.runs)]
        + [cell(row.scores.get(name), _FORMATS[name][1]) for name in metrics]
        for row in _rows(groups)
    ]
    text = "No run finished.\n"
    if groups:
        table = markdown(
            [*map(_plain, keys), "method", "runs", *(_FORMATS[name][0] for name in metrics)], body
        )
        text = f"{table}\n\nMean ± standard deviation over seeds.\n"
    if failures:
        lines = [f"- {_plain(name)}: {_plain(reason)}\n" for name, reason in failures.items()]
        text += "\nFailed runs:\n\n" + "".join(lines)
    return text


def _spreadsheet(
    keys: list[str], groups: list[Group], metrics: list[str], failures: dict[str, str]
) -> str:
    text = io.StringIO()
    text.write("\N{ZERO WIDTH NO-BREAK SPACE}")  # the byte-order mark that tells Excel it is UTF-8
    columns = [f"{name}_{part}" for name in metrics for part in ("mean", "std")]
    writer = csv.writer(text)
    writer.writerow([*map(_as_text, keys), "method", "runs", *columns, "failed_run", "reason"])
    for row in _rows(groups):
        numbers: list[float | str] = []
        for values in map(row.scores.get, metrics):
            pair = (statistics.fmean(values), _spread(values)) if values else (math.nan, math.nan)
            numbers += ["" if math.isnan(number) else number for number in pair]
        writer.writerow([*map(_as_text, (*row.settings, row.method)), row.runs, *numbers, "", ""])
    for name, reason in failures.items():
        writer.writerow([*[""] * (len(keys) + 2 + len(columns)), _as_text(name), _as_text(reason)])
    return text.getvalue()


def _as_text(value: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading a formula, or 5/255 as a date."""
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e-?\d+)?", value):
        return value
    return f"'{value}" if re.match(r"\s|[-=+@\d]", value) else value


def _plot(keys: list[str], groups: list[Group], metrics: list[str], path: Path) -> None:
    if "median_distance" in metrics:  # which says much the same
        metrics = [name for name in metrics if name != "distance"]
    figure = Figure((3 + 2.8 * len(metrics), 2 + 0.35 * len(groups)), layout="constrained")
    panels = figure.subplots(1, len(metrics), sharey=True, squeeze=False)[0]
    for name, axes in zip(metrics, panels, strict=True):
        for row, group in enumerate(groups):
            if values := group.scores.get(name):
                axes.plot(values, [row] * len(values), "o", color="C0", alpha=0.4)
                axes.plot(statistics.fmean(values), row, "|", color="C3", markersize=16)
        for number, method in enumerate(_references(groups)):
            found = [group.references.get(method, {}).get(name) for group in groups]
            means = [statistics.fmean(values) if values else math.nan for values in found]
            edges = [row + side for row in range(len(groups)) for side in (-0.5, 0.5)]
            style = _REFERENCE_STYLES[number % len(_REFERENCE_STYLES)]
            doubled = [mean for mean in means for _ in range(2)]
            axes.plot(doubled, edges, linestyle=style, color=f"C{number + 4}", label=method)
        logarithmic = name == "objective_error" or name.endswith("distance")
        axes.set(xlabel=_FORMATS[name][0], xscale="log" if logarithmic else "linear")
        axes.tick_params("x", which="both", labelrotation=45)
        axes.grid(alpha=0.3)
    labels = [", ".join(group.settings)[:60] for group in groups]
    panels[0].set_yticks(range(len(groups)), labels, parse_math=False)
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    if _references(groups):
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(f"{', '.join(keys)}: each seed, and their mean", parse_math=False)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=110)
