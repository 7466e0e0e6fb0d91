"""BART's format: NAME.hdr lists the dimensions, and NAME.cfl holds the values by columns."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unrolled._utils.files import write_files
from unrolled.errors import InputError
from unrolled.io.limits import require_few_values

_LONGEST_HEADER = 2**16


def read(path: Path, most_values: int) -> NDArray[Any]:
    """Without the last dimensions of size 1."""
    if not (header := _header_of(path)).is_file():
        raise InputError(f"its header, {header.name}, is missing")
    with header.open("rb") as file:
        lines = [x.strip() for x in file.read(_LONGEST_HEADER).decode("utf-8-sig").splitlines()]
    lines = lines[lines.index("# Dimensions") :] if "# Dimensions" in lines else lines
    words = next((line.split() for line in lines if line and line[0] != "#"), [])
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise InputError(f"{header.name} lists no dimensions")
    shape = list(map(int, words))
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    require_few_values(count := math.prod(shape), most_values)
    if (size := path.stat().st_size) != 8 * count:
        raise InputError(f"it has {size:,} bytes, but {header.name} lists {8 * count:,}")
    return np.fromfile(path, "<c8").reshape(shape, order="F")


def write(path: Path, array: NDArray[Any]) -> None:
    header = f"# Dimensions\n{' '.join(map(str, array.shape))}\n".encode()
    write_files({path: array.astype("<c8").tobytes("F"), _header_of(path): header})


def _header_of(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")
