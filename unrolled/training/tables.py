"""Scores as a small Markdown table, which reads well in a terminal too."""

from collections.abc import Mapping, Sequence
from typing import Any

Rows = dict[str, dict[str, Any]]
"""Scores by method, and then by the keys of `COLUMNS`."""
COLUMNS = {
    "psnr": ("PSNR, dB", ".2f"),
    "gain": ("gain, dB", ".2f"),
    "median": ("median, dB", ".2f"),
    "worst": ("worst, dB", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "nmse": ("NMSE, dB", ".2f"),
    "distance": ("distance, geometric mean", ".2e"),
    "median_distance": ("distance, median", ".2e"),
    "p95_distance": ("distance, 95th percentile", ".2e"),
    "worst_distance": ("distance, worst", ".2e"),
    "violation": ("worst violation", ".2e"),
    "compiled": ("compiled, µs to 1e-6", ".3g"),
    "objective_error": ("objective error", ".2e"),
    "objective": ("objective", ".5g"),
    "estimated_psnr": ("estimated PSNR, dB", ".2f"),
    "milliseconds": ("time, ms", ".1f"),
    "settings": ("settings", ""),
}


def score_table(rows: Mapping[str, Mapping[str, object]], heading: str = "method") -> str:
    keys = [key for key in COLUMNS if any(key in row for row in rows.values())]
    body = [
        [name, *(format(row[key], COLUMNS[key][1]) if key in row else "" for key in keys)]
        for name, row in rows.items()
    ]
    return markdown([heading, *(COLUMNS[key][0] for key in keys)], body)


def markdown(header: Sequence[str], body: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
