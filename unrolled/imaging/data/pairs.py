"""Noisy images with their clean counterparts, in one folder or in two."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

from torch import Tensor

from unrolled.errors import InputError
from unrolled.imaging.io import images, units

_NOISY, _CLEAN = ("noisy", "real"), ("clean", "mean", "gt")
_MARK = re.compile(rf"(?<![a-z])({'|'.join(_NOISY + _CLEAN)})(?![a-z])", re.IGNORECASE)
_MOST_NAMED = 8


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
    pairs, alone = _marked_pairs(folder)
    if pairs and alone:
        raise InputError(f"{folder} holds pairs, but {_without_partner(alone, folder)}")
    return pairs


def looks_like_pairs(folder: Path) -> bool:
    names = {path.name.lower() for path in folder.iterdir() if path.is_dir()}
    pairs, alone = _marked_pairs(folder)
    return (
        2 * len(pairs) > len(alone)
        or {"inputs", "targets"} <= names
        or {"input", "target"} <= names
    )


def match_folders(inputs: Path, targets: Path) -> dict[str, tuple[Path, Path]]:
    """The files of two folders, matched by their names without extensions or words like "noisy"."""
    if inputs.is_file() and targets.is_file():
        return {inputs.stem: (inputs, targets)}
    if inputs.resolve() == targets.resolve():
        return find_pairs(inputs) or _refuse_same(inputs)
    sides = []
    for folder in (inputs, targets):
        named: dict[str, Path] = {}
        for path in images.list_images(folder)[0]:
            if (twin := named.setdefault(_unmarked(path, folder)[0], path)) != path:
                raise InputError(f"{twin} and {path} have the same name, so neither can be matched")
        sides.append(named)
    alone = [
        side[name]
        for side in sides
        for name in sorted(side.keys() - (sides[0].keys() & sides[1].keys()))
    ]
    if alone:
        raise InputError(_without_partner(alone, None))
    return {name: (path, sides[1][name]) for name, path in sides[0].items()}


def _refuse_same(folder: Path) -> NoReturn:
    raise InputError(f"inputs and targets are both {folder}, whose names do not mark any pairs")


def _unmarked(path: Path, folder: Path) -> tuple[str, str | None]:
    """The name that a file shares with its partner, and the word that tells them apart."""
    name = path.relative_to(folder).with_suffix("").as_posix()
    marks = _MARK.findall(name)
    parts = re.sub(rf"[_\-. ]?{_MARK.pattern}", "", name, flags=re.IGNORECASE).split("/")
    shared = "/".join(filter(None, (part.strip("_-. ") for part in parts)))
    return shared, marks[-1].lower() if marks else None


def _marked_pairs(folder: Path) -> tuple[dict[str, tuple[Path, Path]], list[Path]]:
    paths, _ = images.list_images(folder)
    sides: tuple[dict[str, Path], dict[str, Path]] = {}, {}
    for path in paths:
        name, mark = _unmarked(path, folder)
        if mark is not None:
            sides[mark in _CLEAN].setdefault(name, path)
    pairs = {name: (path, sides[1][name]) for name, path in sides[0].items() if name in sides[1]}
    return pairs, sorted(set(paths).difference(*pairs.values()))


def _without_partner(paths: list[Path], folder: Path | None) -> str:
    names = [str(path.relative_to(folder) if folder else path) for path in paths[:_MOST_NAMED]]
    return f"{len(paths)} file(s) have no partner: {', '.join(names)}"


def read_pairs(pairs: dict[str, tuple[Path, Path]], max_pixels: int) -> Iterator[Pair]:
    for name, paths in pairs.items():
        noisy, clean = (
            [page.pixels for page in images.read_complete(p, max_pixels).pages] for p in paths
        )
        if [page.shape for page in noisy] != [page.shape for page in clean]:
            raise InputError(f"{paths[0]} and {paths[1]} differ in size, channels or pages")
        for number, pages in enumerate(zip(noisy, clean, strict=True), 1):
            whites = [units.white_level(page) for page in pages]
            if pages[0].dtype == pages[1].dtype:  # then they are in the same units
                whites = [max(whites)] * 2
            elif (
                min(whites) > 1
                and (floats := [x.dtype.kind == "f" for x in pages]).count(True) == 1
            ):
                whites = [whites[floats.index(False)]] * 2  # the floats are counts too
            label = name if len(noisy) == 1 else f"{name}, page {number}"
            yield Pair(label, *map(units.to_tensor, pages, whites))
