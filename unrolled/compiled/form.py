"""The standard form that every compiled solver works on.

    minimise ½xᵀPx + qᵀx + constant + g(Ax)

The first rows of A are plain. Each is free between `lower` and `upper`, and beyond them costs a
slope, which is infinite for a constraint, and a curvature. The other rows form groups about the
centre `lower`.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unrolled._utils.tensors import as_array
from unrolled.errors import InputError

Array = NDArray[Any]

SCORES = 4
"""What follows x and z in a row of answers: the error, the objective, iterations, and work."""
ROUNDING = 1e-7  # of the largest row or column, as a floor under each one's own size
TINY = 1e-60
LEEWAY, ROUNDED_ZERO = 1e3, 1e-6
"""A row's terms count for at most `LEEWAY` times 1 + |bound|, unless the bound is a rounded zero.

Far from the origin, rows that contradict each other miss by little of their terms.
"""
MOST_DENSE = 2000  # unknowns
EXAMPLES = 8  # of its family that a solver keeps, for its scaling and its exported checks
VECTORS = ("q", "lower", "upper", "slopes", "constant", "x0", "y0")


class Kind(IntEnum):
    """Of a group of rows. Model files hold these numbers."""

    CONE = 0
    BALL = 1
    NORM = 2
    SIMPLEX = 3
    TANGENT = 4
    """The derivative of a second-order cone's projection, for a backward pass."""
    EXPONENTIAL = 5
    SEMIDEFINITE = 6


class Groups(NamedTuple):
    """A run of like groups."""

    kind: int
    size: int
    groups: int


class Entries(NamedTuple):
    """Matrices with one pattern, in the order of their rows."""

    rows: Array
    columns: Array
    values: Tensor
    """(N or 1, entries)."""
    shape: tuple[int, int]

    @staticmethod
    def of(matrix: Tensor) -> "Entries":
        """From a dense or sparse matrix, or a batch of them. Gradients are kept."""
        (m, n), count = matrix.shape[-2:], matrix.shape[:-2].numel()
        if matrix.layout == torch.strided:
            flat = matrix.reshape(count, m * n)
            is_whole = matrix.requires_grad or (count > 1 and m + n <= MOST_DENSE // 4)
            places = np.arange(m * n) if is_whole else np.flatnonzero(as_array(flat.any(0)))
            values = flat if is_whole else flat[:, torch.from_numpy(places).to(flat.device)]
            return Entries(*np.divmod(places, n), values.double(), (m, n))
        matrix = matrix.to_sparse_coo().coalesce()
        *samples, rows, columns = matrix.indices()
        kept, own = (rows * n + columns).unique(return_inverse=True)
        at = own + len(kept) * samples[0] if samples else own
        values = matrix.values().new_zeros(count * len(kept)).index_add(0, at, matrix.values())
        places = as_array(kept)
        return Entries(places // n, places % n, values.reshape(count, -1).double(), (m, n))

    @property
    def is_whole(self) -> bool:
        return len(self.rows) == self.shape[0] * self.shape[1]

    @property
    def places(self) -> Array:
        return self.rows * self.shape[1] + self.columns

    def typical(self) -> Array:
        """The first sample's values."""
        values: Array = as_array(self.values[0])
        return values

    def compressed(self) -> Any:
        """The first sample's matrix, as SciPy's compressed rows."""
        import scipy.sparse

        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        return scipy.sparse.csr_array((self.typical(), self.columns, starts), self.shape)

    def dense(self) -> Tensor:
        """(N or 1, m, n)."""
        flat = self.values
        if not self.is_whole:
            places = torch.from_numpy(self.places).to(flat.device)
            flat = flat.new_zeros(len(flat), math.prod(self.shape)).index_copy(1, places, flat)
        return flat.reshape(len(flat), *self.shape)

    def sparse(self) -> Tensor:
        """In PyTorch's layout, with a batch axis only if the samples differ."""
        count, places = len(self.values), np.stack([self.rows, self.columns])
        if count > 1:
            places = np.vstack([np.arange(count).repeat(len(self.rows)), np.tile(places, count)])
        indices, shape = torch.from_numpy(places).to(self.values.device), (count,) * (count > 1)
        options: dict[str, Any] = {"check_invariants": False, "is_coalesced": True}
        return torch.sparse_coo_tensor(
            indices, self.values.flatten(), (*shape, *self.shape), **options
        )

    def times(self, x: Tensor) -> Tensor:
        rows, columns = (torch.from_numpy(each).to(x.device) for each in self[:2])
        terms = self.values.T * x.T.contiguous().index_select(0, columns)
        return terms.new_zeros(self.shape[0], terms.shape[1]).index_add(0, rows, terms).T

    def transposed(self) -> "Entries":
        """Its entries are no longer in order, so it serves for products alone."""
        return Entries(self.columns, self.rows, self.values, self.shape[::-1])

    def absolute(self) -> "Entries":
        return self._replace(values=self.values.abs())

    def on_pattern_of(self, other: "Entries", name: str) -> Tensor:
        """Its values, at the other's entries."""
        if self.shape != other.shape:
            raise InputError(f"{name} must have shape {other.shape}, not {self.shape}")
        own, wanted = self.places, other.places
        if np.array_equal(own, wanted):
            return self.values
        is_known = np.isin(own, wanted)
        if self.values[:, torch.from_numpy(~is_known).to(self.values.device)].any():
            raise InputError(
                f"{name} has entries outside the pattern of non-zeros that it was compiled for"
            )
        places = np.flatnonzero(is_known), np.searchsorted(wanted, own[is_known])
        kept, at = (torch.from_numpy(each).to(self.values.device) for each in places)
        empty = self.values.new_zeros(len(self.values), len(wanted))
        return empty.index_copy(1, at, self.values[:, kept])


class Form(NamedTuple):
    """Each vector is (N or 1, its length) in float64. One that is absent has no columns."""

    P: Entries
    A: Entries
    q: Tensor
    lower: Tensor
    upper: Tensor
    slopes: Tensor
    """Below `lower`, above `upper`, and the curvature; without them every row is a constraint.

    A group's radius, weight or total takes the place of the slope above.
    """
    constant: Tensor
    x0: Tensor
    """With `y0`, where a network's layers begin."""
    y0: Tensor
    blocks: tuple[Groups, ...]
    answers_with_y: bool
    """Then A only orders the rows."""
    samples: int

    @property
    def plain(self) -> int:
        return self.A.shape[0] - sum(block.size * block.groups for block in self.blocks)

    @property
    def is_by_sample(self) -> bool:
        return len(self.P.values) > 1 or len(self.A.values) > 1

    @property
    def is_native(self) -> bool:
        return all(block.kind <= Kind.TANGENT for block in self.blocks)

    @property
    def is_boxed(self) -> bool:
        """Whether it is a quadratic program."""
        return not (self.blocks or self.slopes.shape[1])

    def fields(self) -> dict[str, Tensor]:
        vectors = {name: getattr(self, name) for name in VECTORS}
        return {"P": self.P.values, "A": self.A.values, **vectors}

    def with_fields(self, fields: dict[str, Tensor], samples: int) -> "Form":
        changes: dict[str, Any] = dict(fields)
        for name in fields.keys() & {"P", "A"}:
            changes[name] = getattr(self, name)._replace(values=fields[name])
        return self._replace(**changes, samples=samples)

    def some(self, samples: Any) -> "Form":
        chosen = torch.as_tensor(samples, device=self.q.device)
        fields = {name: x[chosen] for name, x in self.fields().items() if len(x) > 1}
        return self.with_fields(fields, len(chosen))

    def to(self, device: Any) -> "Form":
        return self.with_fields(
            {key: x.to(device) for key, x in self.fields().items()}, self.samples
        )

    def detached(self) -> "Form":
        return self.with_fields({key: x.detach() for key, x in self.fields().items()}, self.samples)

    def group_of_each_row(self) -> Array:
        """A plain row is a group of its own."""
        sizes = np.concatenate(
            [np.ones(self.plain), *(np.full(x.groups, x.size) for x in self.blocks)]
        )
        return np.arange(len(sizes)).repeat(sizes.astype(int))

    def equations(self) -> Array:
        """Whether each row is an equation in every sample."""
        m = self.A.shape[0]
        is_equal = self.lower == self.upper
        if self.slopes.shape[1]:
            is_equal = is_equal & self.slopes[:, :m].isinf() & self.slopes[:, m : 2 * m].isinf()
        found: Array = as_array(is_equal.all(0)) & (np.arange(m) < self.plain)
        return found
