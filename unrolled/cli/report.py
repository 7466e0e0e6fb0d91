"""`unrolled report`."""

import csv
import io
import math
import re
import statistics
from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

from unrolled._utils.files import replacing, write_text
from unrolled.evaluation.runs import Group, collect
from unrolled.evaluation.tables import COLUMNS, markdown

_FORMATS = COLUMNS | {"val_loss": ("validation loss", ".4f")}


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


def _spread(values: list[float]) -> float:
    return (
        statistics.stdev(values)
        if len(values) > 1 and all(map(math.isfinite, values))
        else math.nan
    )


def _markdown(
    keys: list[str], groups: list[Group], metrics: list[str], failures: dict[str, str]
) -> str:
    def plain(text: str) -> str:
        return re.sub(r"([|<\\`*]|\](?=\())", r"\\\1", " ".join(text.split()))

    def cell(values: list[float] | None, form: str) -> str:
        if not values:
            return ""
        mean = format(statistics.fmean(values), form)
        return mean if len(values) == 1 else f"{mean} ± {_spread(values):{form}}"

    body = [
        [*map(plain, group.settings), str(group.runs)]
        + [cell(group.scores.get(name), _FORMATS[name][1]) for name in metrics]
        for group in groups
    ]
    text = "No run finished.\n"
    if groups:
        table = markdown([*keys, "runs", *(_FORMATS[name][0] for name in metrics)], body)
        text = f"{table}\n\nMean ± standard deviation over seeds, on the test split.\n"
    if failures:
        lines = [f"- {plain(name)}: {plain(reason)}\n" for name, reason in failures.items()]
        text += "\nFailed runs:\n\n" + "".join(lines)
    return text


def _spreadsheet(
    keys: list[str], groups: list[Group], metrics: list[str], failures: dict[str, str]
) -> str:
    text = io.StringIO()
    text.write("\N{ZERO WIDTH NO-BREAK SPACE}")  # the byte-order mark that tells Excel it is UTF-8
    columns = [f"{name}_{part}" for name in metrics for part in ("mean", "std")]
    writer = csv.writer(text)
    writer.writerow([*map(_as_text, keys), "runs", *columns, "failed_run", "reason"])
    for group in groups:
        numbers: list[float | str] = []
        for values in map(group.scores.get, metrics):
            pair = (statistics.fmean(values), _spread(values)) if values else (math.nan, math.nan)
            numbers += ["" if math.isnan(number) else number for number in pair]
        writer.writerow([*map(_as_text, group.settings), group.runs, *numbers, "", ""])
    for name, reason in failures.items():
        writer.writerow([*[""] * (len(keys) + 1 + len(columns)), _as_text(name), _as_text(reason)])
    return text.getvalue()


def _as_text(value: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading a formula, or 5/255 as a date."""
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e-?\d+)?", value):
        return value
    return f"'{value}" if re.match(r"\s|[-=+@\d]", value) else value


def _plot(keys: list[str], groups: list[Group], metrics: list[str], path: Path) -> None:
    figure = Figure((3 + 2.8 * len(metrics), 1.6 + 0.35 * len(groups)), layout="constrained")
    panels = figure.subplots(1, len(metrics), sharey=True, squeeze=False)[0]
    for name, axes in zip(metrics, panels, strict=True):
        for row, group in enumerate(groups):
            if values := group.scores.get(name):
                axes.plot(values, [row] * len(values), "o", color="C0", alpha=0.4)
                axes.plot(statistics.fmean(values), row, "|", color="C3", markersize=16)
        logarithmic = name == "objective_error"
        axes.set(xlabel=_FORMATS[name][0], xscale="log" if logarithmic else "linear")
        axes.tick_params("x", which="both", labelrotation=45)
        axes.grid(alpha=0.3)
    labels = [", ".join(group.settings)[:60] for group in groups]
    panels[0].set_yticks(range(len(groups)), labels, parse_math=False)
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    figure.suptitle(f"{', '.join(keys)}: each seed, and their mean", parse_math=False)
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110)
