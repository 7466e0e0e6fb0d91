"""The data that may change between calls, by name, and how a form follows from them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import as_array
from unrolled.compiled.form import EXAMPLES, VECTORS, Array, Entries, Form
from unrolled.compiled.networks import as_started
from unrolled.compiled.reading import in_double, read
from unrolled.compiled.settings import Layers
from unrolled.problems import Constrained, per_sample_paths, tensors_of, with_tensors

_MOST_PROBED = 4000  # numbers in a sample


class AffineMap(NamedTuple):
    """A field of a form: `offset`, plus `matrix` times the named inputs, flattened and joined."""

    names: tuple[str, ...]
    matrix: Entries | None
    """None if the field is its one input, as it is."""
    offset: Array | None = None
    squares: Array | None = None
    """Weights on the inputs' squares, which the objective's constant may have."""

    def __call__(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Each input is (N or 1, its size)."""
        count = max(len(inputs[name]) for name in self.names)
        joined = torch.cat([inputs[name].expand(count, -1) for name in self.names], 1)
        if self.matrix is None:
            return joined
        matrix = self.matrix._replace(values=self.matrix.values.to(joined.device))
        field = matrix.times(joined) + torch.from_numpy(self.offset).to(joined)
        if self.squares is None:
            return field
        return (
            field
            + joined.nan_to_num(0, 0, 0).square()
            @ torch.from_numpy(self.squares).to(joined)[:, None]
        )


class Inputs(NamedTuple):
    shapes: dict[str, tuple[int, ...]]
    """Of one sample."""
    maps: dict[str, AffineMap]
    """For the fields that depend on them."""
    defaults: dict[str, Array]
    """Flat. An input that is left out takes the value that all of the family had."""
    examples: dict[str, Array]
    """Flat, for a few of the family."""
    signs: dict[str, float] = {}  # noqa: RUF012
    """1 for an input that must not be negative, and −1 for one that must not be positive."""

    @staticmethod
    def of(
        shapes: dict[str, tuple[int, ...]], maps: dict[str, AffineMap], values: Mapping[str, Tensor]
    ) -> "Inputs":
        """`values` are the family's, (N or 1, their size)."""
        arrays = {name: as_array(values[name].double()) for name in shapes}
        defaults = {name: x[0].copy() for name, x in arrays.items() if (x == x[0]).all()}
        return Inputs(
            shapes, maps, defaults, {name: x[:EXAMPLES].copy() for name, x in arrays.items()}
        )

    def is_bound(self, name: str) -> bool:
        """Whether the input may be infinite."""
        fields = {field for field, own in self.maps.items() if name in own.names}
        return fields - {"constant"} in ({"lower"}, {"upper"})


Paths = dict[str, list[str]]
"""Where each input lies within a problem."""


def affine_maps(
    shapes: Mapping[str, tuple[int, ...]], fields: Mapping[str, tuple[Any, Array]]
) -> dict[str, AffineMap]:
    """Each field is given as a SciPy matrix on all the inputs, and an offset."""
    import scipy.sparse

    owners = np.repeat(np.arange(len(shapes)), [math.prod(shape) for shape in shapes.values()])
    maps = {}
    for field, (whole, offset) in fields.items():
        matrix = scipy.sparse.csr_array(whole)
        matrix.eliminate_zeros()
        used = np.unique(owners[matrix.indices])
        if len(used):
            names, own = tuple(list(shapes)[x] for x in used), matrix[:, np.isin(owners, used)]
            own.sort_indices()
            own = own.tocoo()
            found = Entries(
                own.row.astype(int), own.col.astype(int), torch.tensor(own.data)[None], own.shape
            )
            is_plain = len(names) == 1 and own.shape == (own.nnz,) * 2 and not offset.any()
            is_plain = is_plain and (own.row == own.col).all() and (own.data == 1).all()
            maps[field] = AffineMap(names, None) if is_plain else AffineMap(names, found, offset)
    return maps


def inputs_of(problem: Constrained, form: Form, layers: Layers | None) -> tuple[Inputs, Paths]:
    """A problem may say what they are. Otherwise they are its tensors that have a batch axis."""
    if own := getattr(problem, "compiled_inputs", None):
        found: tuple[Inputs, Paths] = own(form)
        return found
    return _by_probing(in_double(problem), form, layers) or (standard_inputs(form), {})


def standard_inputs(form: Form) -> Inputs:
    """The form's own fields, where they have a batch axis."""
    shapes, values = {}, form.fields()
    for name, x in values.items():
        is_batch = (len(x) > 1 and x.stride(0) > 0) or (form.samples == 1 and name in VECTORS[:3])
        if is_batch and x.shape[1]:
            shapes[name] = (x.shape[1],) if name in VECTORS else getattr(form, name).shape
    return Inputs.of(shapes, {name: AffineMap((name,), None) for name in shapes}, values)


def _by_probing(
    problem: Constrained, form: Form, layers: Layers | None
) -> tuple[Inputs, Paths] | None:
    """None unless the form is affine in them, as a product of two of them is not."""
    whole = problem.select_samples(torch.arange(form.samples))
    if whole is None or form.is_by_sample:
        return None
    tensors, has_start = tensors_of(whole), bool(form.x0.shape[1])
    paths = _named_paths(whole, has_start)
    values = {name: tensors[own[0]].reshape(form.samples, -1) for name, own in paths.items()}
    sizes = [x.shape[1] for x in values.values()]
    if not 0 < sum(sizes) <= _MOST_PROBED:
        return None
    # A probe as large as the data, in a power of two, loses no digits beside an offset.
    largest = [
        x.nan_to_num(0, 0, 0).abs().clamp(max=1e18).max().item() or 1.0 for x in values.values()
    ]
    steps = np.repeat(2.0 ** np.round(np.log2(largest)), sizes)
    probes = torch.from_numpy(np.vstack([0 * steps, np.diag(steps), np.diag(2 * steps)]))
    copies = whole.select_samples(torch.zeros(len(probes), dtype=torch.long))
    changes: dict[str, Tensor] = {}
    for own, part in zip(paths.values(), probes.split(sizes, 1), strict=True):
        changes |= {path: part.reshape(-1, *tensors[path].shape[1:]) for path in own}
    probed = read(with_tensors(copies, changes), layers is not None)[0]  # type: ignore[arg-type]
    probed = probed if layers is None else as_started(probed, layers, problem)
    if probed.is_by_sample or probed.slopes.shape[1] != form.slopes.shape[1]:
        return None
    fields, squares = {}, np.zeros(len(steps))
    for name in VECTORS:
        found = as_array(getattr(probed, name).expand(len(probes), -1))
        with np.errstate(invalid="ignore"):
            once, twice = np.split(np.where(np.isfinite(found[0]), found[1:] - found[0], 0), 2)
        if name == "constant":
            squares, once = (twice / 2 - once)[:, 0] / steps**2, 2 * once - twice / 2
        fields[name] = (once / steps[:, None]).T, found[0].copy()
    shapes = {name: _shape(tensors[own[0]]) for name, own in paths.items()}
    maps = affine_maps(shapes, fields)
    if squares.any():
        slope = Entries.of(torch.from_numpy(fields["constant"][0]))
        maps["constant"] = AffineMap(tuple(shapes), slope, fields["constant"][1], squares)
    for name in VECTORS:
        found = maps[name](values) if name in maps else torch.from_numpy(fields[name][1])
        wanted = getattr(form, name)
        size = wanted.nan_to_num(0, 0, 0).abs().max().item() if wanted.numel() else 0.0
        if not torch.isclose(found, wanted, 1e-9, 1e-10 * size).all():
            return None
    return Inputs.of(shapes, maps, values), paths


def _shape(batch: Tensor) -> tuple[int, ...]:
    return () if batch[0].numel() == 1 else tuple(batch.shape[1:])


def _named_paths(problem: Constrained, has_start: bool) -> Paths:
    """Tensors that are equal in every sample are one input."""
    tensors, found = tensors_of(problem), {}  # type: ignore[var-annotated]
    renamed = getattr(problem, "input_names", {})
    for path in sorted(per_sample_paths(problem) or [], key=lambda x: x.startswith("start")):
        values, is_start = (
            tensors[path].flatten(1) if tensors[path].ndim > 1 else tensors[path][:, None],
            path.startswith("start"),
        )
        varies = len(values) == 1 or not (values == values[0]).all()
        if path in UNREAD or (is_start and not (has_start and varies and values.any())):
            continue
        twins = [own for own in found.values() if torch.equal(tensors[own[0]], tensors[path])]
        if twins and is_start:
            twins[0].append(path)
        else:
            name = renamed.get(path, path.rpartition(".")[2])
            found[path.replace(".", "_") if name in found else name] = [path]
    return found


UNREAD = ("level", "weight")
"""A problem's own notes, which no form depends on."""
