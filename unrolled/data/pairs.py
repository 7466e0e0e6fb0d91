"""Folders in which each noisy image lies beside its clean counterpart."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from unrolled.errors import InputError
from unrolled.io import images, units

_NOISY, _CLEAN = ("noisy", "real"), ("clean", "mean", "gt")
_MARK = re.compile(rf"(?<![a-z])({'|'.join(_NOISY + _CLEAN)})(?![a-z])", re.IGNORECASE)


class Pair(NamedTuple):
    name: str
    noisy: Tensor
    clean: Tensor
    """Both are (C, H, W), with 1 for white."""


def find_pairs(folder: Path) -> dict[str, tuple[Path, Path]]:
    """Each (noisy, clean) pair by name. It is empty if the folder does not hold pairs.

    The two paths differ by one word, in the file's name or a subfolder's: "noisy" or "real" for
    one, and "clean", "mean" or "gt" for the other.
    """
    paths, _ = images.list_images(folder)
    sides: tuple[dict[str, Path], dict[str, Path]] = {}, {}
    for path in paths:
        name = path.relative_to(folder).with_suffix("").as_posix()
        if marks := list(_MARK.finditer(name)):
            key = f"{name[: marks[-1].start()].rstrip('_-. ')}{name[marks[-1].end() :]}"
            sides[marks[-1][0].lower() in _CLEAN].setdefault(key.strip("/_-. "), path)
    pairs = {name: (path, sides[1][name]) for name, path in sides[0].items() if name in sides[1]}
    if pairs and (alone := sorted(set(paths).difference(*pairs.values()))):
        names = ", ".join(str(path.relative_to(folder)) for path in alone[:5])
        raise InputError(f"{folder} holds pairs, but {len(alone)} file(s) have no partner: {names}")
    return pairs


def read_pairs(pairs: dict[str, tuple[Path, Path]], max_pixels: int) -> Iterator[Pair]:
    for name, paths in pairs.items():
        noisy, clean = ([page.pixels for page in images.read(p, max_pixels).pages] for p in paths)
        if [page.shape for page in noisy] != [page.shape for page in clean]:
            raise InputError(f"{paths[0]} and {paths[1]} differ in size, channels or pages")
        for number, pages in enumerate(zip(noisy, clean, strict=True), 1):
            whites = [units.white_level(page) for page in pages]
            if pages[0].dtype == pages[1].dtype:  # then they are in the same units
                whites = [max(whites)] * 2
            label = name if len(noisy) == 1 else f"{name}, page {number}"
            yield Pair(label, *map(units.to_tensor, pages, whites))
