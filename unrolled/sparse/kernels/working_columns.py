"""The columns of a lasso's working set, with their Gram matrix where that pays."""

import math

import numpy as np
import torch
from torch import Tensor

from unrolled._native.runtime import Array, zeros
from unrolled._native.threads import in_parallel, shares
from unrolled._utils.cores import thread_count
from unrolled._utils.tensors import as_array
from unrolled.sparse.design import Design, columns_of
from unrolled.sparse.kernels import gram_loops
from unrolled.sparse.kernels.working_set_loops import Stored, whole_histories

MOST_IN_A_GRAM = 2048
_NEWTON_OVERHEAD = 1.5e6  # as the entries that sweeps would visit in that time
_PRODUCTS_FOR_A_THREAD = 2**20
_FEW_VALUES = 5000
_NO_ROWS = np.empty(0, np.int32)


def in_place(design: Design) -> Stored | None:
    """The caller's own matrix, if its columns each lie together."""
    A, (rows, columns) = design.matrix, design.shape
    if design.is_sparse:
        return (
            (A.data.astype(float, copy=False), A.indptr.astype(np.int64), A.indices)
            if A.nnz
            else None
        )
    if A.dtype != torch.float64 or not as_array(A).flags.f_contiguous:
        return None
    return as_array(A).T.reshape(-1), np.arange(0, rows * columns + 1, rows), _NO_ROWS


def padded_zeros(rows: int, count: int) -> Array:
    shape = rows, gram_loops.padded(count)
    if rows * count < _FEW_VALUES:  # to align them would take longer than it saves
        return np.zeros(shape)
    return zeros(math.prod(shape), float).reshape(shape)


class Columns:
    """Dense columns are copied out where they lie apart, or must be projected."""

    def __init__(self, design: Design, whole: Stored | None) -> None:
        self.design, self.members = design, np.empty(0, np.int64)
        self.scale = (
            np.ones(design.shape[1]) if design.scale is None else design.scale.detach().numpy()
        )
        self.whole = whole if design.is_sparse or design.free is None else None
        self.copies = np.empty((0, design.shape[0]))
        self.gram: Array | None = None

    def renew(self, kept: Array, added: Array) -> None:
        """Keep at least these places, and add these columns."""
        if self.gram is not None and 3 * len(kept) >= 2 * len(self.members):
            if not len(added):
                return
            kept = np.arange(len(self.members))
        old, self.members = len(self.members), np.concatenate([self.members[kept], added])
        self.links = np.empty((len(self.members), 0))
        if self.whole is not None:
            self.stored, self.places = self.whole, self.members
            if self.design.free is not None:
                self.links = self.design.matrix[:, self.members].T @ self.design.basis.numpy()
        else:
            stay = self.copies if len(kept) == old else self.copies[kept]
            self.copies = np.concatenate([stay, self._fetched(added).numpy()])
            self.places = np.arange(len(self.members))
            starts = self.design.shape[0] * np.arange(len(self.members) + 1)
            self.stored = self.copies.reshape(-1), starts, _NO_ROWS
        if self.design.is_sparse or not 0 < len(self.members) <= MOST_IN_A_GRAM:
            self.gram = None
        else:
            self._renew_gram(kept[: 0 if self.gram is None else None], old)

    def _renew_gram(self, kept: Array, old: int) -> None:
        count, first, before = len(self.members), len(kept), self.gram
        if before is None or first < old or count > len(before):
            self.gram = padded_zeros(*[count + count // 4] * 2)
            if before is not None:
                is_whole = first == old
                self.gram[:first, :first] = (
                    before[:old, :old] if is_whole else before[kept][:, kept]
                )
        values, starts, rows = self.stored[0], self.stored[1][self.places], self.design.shape[0]

        def work(span: tuple[int, int]) -> Array:
            part = np.zeros((count - first, count))
            gram_loops.add_rows(values, starts, span, first, part)
            return part

        most = min(thread_count(), rows * count * (count - first) // _PRODUCTS_FOR_A_THREAD)
        parts = in_parallel(work, shares(rows, min(most, rows // 128)))
        gram_loops.extend(self.gram, first, sum(parts[1:], parts[0]))

    @property
    def entries(self) -> int:
        starts = self.stored[1]
        return max(1, int((starts[self.places + 1] - starts[self.places]).sum()))

    def sweeps_for_a_newton_step(self, share: float) -> int:
        """As many as take this share of its time. Its products are faster than a sweep's."""
        count = len(self.members)
        if self.gram is not None:
            return int(gram_loops.sweeps_before_newton(count, share))
        entries = self.entries
        cost = _NEWTON_OVERHEAD + count * (count**2 + entries) / 8
        return int(whole_histories(share * cost / (entries + 40 * count)))

    def normal_equations(self, places: Array, misfit: Array) -> tuple[Array, Array]:
        if self.design.is_sparse:
            columns = self.design.matrix[:, self.members[places]].astype(float)
            links = torch.from_numpy(self.links[places])
            return (columns.T @ columns).toarray("C") - (
                links @ links.T
            ).numpy(), columns.T @ misfit
        rows = self._fetched(self.members[places])
        return (rows @ rows.T).numpy(), (rows @ torch.from_numpy(misfit)).numpy()

    def _fetched(self, numbers: Array) -> Tensor:
        return self.design.projected(columns_of(self.design.matrix, torch.from_numpy(numbers)))
