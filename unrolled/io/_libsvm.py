"""LIBSVM's text format: on each line a target, and then index:value for what is not zero."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.io._csv import decoded
from unrolled.io.limits import require_few_values

SUFFIXES = (".svm", ".libsvm", ".svmlight")
_FEW_COLUMNS = 2**23


def read(path: Path, name: str, most_values: int) -> Any:
    """The sparse matrix "A", or the targets "b". Indices start at 1, unless some index is 0."""
    from scipy.sparse import csr_matrix

    require_few_values(path.stat().st_size // 32, most_values)
    targets, starts = [], [0]
    columns: list[int] = []
    values: list[float] = []
    for number, line in enumerate(decoded(path.read_bytes()).splitlines(), 1):
        if not (words := line.partition("#")[0].split()):
            continue
        try:
            pairs = [word.split(":") for word in words[1:] if not word.startswith("qid:")]
            row = {int(index): _finite(value) for index, value in pairs}
            targets.append(_finite(words[0]))
        except ValueError as error:
            raise InputError(f"line {number} is not a target and then index:value pairs") from error
        if len(row) < len(pairs) or min(row, default=0) < 0:
            raise InputError(f"line {number} has a repeated or negative index")
        columns += row.keys()
        values += row.values()
        starts.append(len(values))
    if name == "b":
        return np.array(targets)
    first, last = min([1, *columns]), max(columns, default=0)
    require_few_values(last, most_values)
    if last > max(_FEW_COLUMNS, 1000 * len(values)):  # each column takes memory, even if empty
        raise InputError(
            f"it has the index {last:,} but only {len(values)} values; renumber its columns"
        )
    return csr_matrix(
        (values, np.array(columns, np.int64) - first, starts), (len(targets), last + 1 - first)
    )


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value
