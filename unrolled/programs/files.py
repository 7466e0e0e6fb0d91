"""A family of quadratic programs, from one file or from a folder with a file for each."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled.errors import InputError
from unrolled.io.matrices import read_named
from unrolled.programs.data import ProgramData, as_torch, program_data
from unrolled.programs.problem import QuadraticProgram
from unrolled.training.families import FAMILY_READERS

_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
# Each kind of constraint: its matrix, and the names of its lower and upper bounds.
_BLOCKS = (("A", "l lower b", "u upper b"), ("G", "", "h"), ("", "lb", "ub"))
_NAMES = ["P", "q", *dict.fromkeys(" ".join(map(" ".join, _BLOCKS)).split())]
_MOST_DENSE_ENTRIES = 10**6


def read_programs(source: Path, most_values: int) -> list[QuadraticProgram]:
    """A batch for each size of program, in double precision."""
    if not source.exists():
        raise InputError(f"{source} does not exist")
    paths = sorted(source.iterdir()) if source.is_dir() else [source]
    paths = [x for x in paths if x.suffix.lower() in _SUFFIXES and not x.name.startswith("._")]
    if not paths:
        raise InputError(f"{source}: programs are read from {', '.join(_SUFFIXES)} files")
    groups: dict[object, list[ProgramData]] = {}
    for path, arrays in zip(paths, read_named(paths, _NAMES, most_values), strict=True):
        try:
            data = _program({key: _plain(x) for key, x in arrays.items() if 0 not in x.shape})
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        is_dense = isinstance(data.P, torch.Tensor) and isinstance(data.A, torch.Tensor)
        groups.setdefault(data.A.shape[-2:] if is_dense else path, []).append(data)
    return list(map(_joined, groups.values()))


def _plain(array: Any) -> Any:
    if array.dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {array.dtype}, not real numbers")
    is_small = hasattr(array, "toarray") and np.prod(array.shape) <= _MOST_DENSE_ENTRIES
    return (array.toarray() if is_small else array).astype(np.float64)


def _program(arrays: dict[str, Any]) -> ProgramData:
    if missing := [name for name in ("P", "q") if name not in arrays]:
        raise InputError(f"it has no {missing[0]}; a program needs P and q, with A, l and u")
    blocks = []
    for matrix, *names in _BLOCKS:
        bounds = [next((arrays[x] for x in each.split() if x in arrays), None) for each in names]
        if matrix in arrays or any(bound is not None for bound in bounds):
            blocks.append(program_data(arrays["P"], arrays["q"], arrays.get(matrix), *bounds))
    if not blocks:
        raise InputError("it has no constraints: give A, l and u, or G and h")
    data = blocks[0]
    identity = partial(torch.eye, data.q.shape[1], dtype=torch.float64)
    if len(blocks) == 1:
        return data._replace(A=identity() if data.A is None else data.A)
    matrices = [identity() if x.A is None else as_torch(x.A, data.q).to_dense() for x in blocks]
    lower, upper = (
        _side_by_side([getattr(x, side) for x in blocks], -1) for side in ("lower", "upper")
    )
    return program_data(data.P, data.q, _side_by_side(matrices, -2), lower, upper)


def _side_by_side(parts: list[torch.Tensor], dim: int) -> torch.Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:dim] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in parts], dim)


def _joined(members: list[ProgramData]) -> QuadraticProgram:
    def joined(name: str, ndim: int) -> Any:
        first, *others = parts = [getattr(member, name) for member in members]
        if not others or (ndim == first.ndim == 2 and all(torch.equal(first, x) for x in others)):
            return first
        counts = [len(member.q) for member in members]
        return torch.cat(
            [x.expand(n, *x.shape[-ndim:]) for x, n in zip(parts, counts, strict=True)]
        )

    P, q, A = joined("P", 2), joined("q", 1), joined("A", 2)
    return QuadraticProgram(P, q, A, lower=joined("lower", 1), upper=joined("upper", 1))


FAMILY_READERS["qp"] = read_programs
