"""The g of a form, in PyTorch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, as_array, as_real, per_sample, root
from unrolled.compiled.form import Form, Groups, Kind
from unrolled.functions import (
    ExponentialCone,
    Function,
    SecondOrderCone,
    SemidefiniteCone,
    Simplex,
    fit_within,
)

_CONES = {
    Kind.CONE: SecondOrderCone(),
    Kind.EXPONENTIAL: ExponentialCone(),
    Kind.SEMIDEFINITE: SemidefiniteCone(),
}


class RowFunction(Function):
    """Its prox takes a step for each row, of which a group has one."""

    def __init__(self, form: Form) -> None:
        self.lower, self.upper, self.plain, self.blocks = (
            form.lower,
            form.upper,
            form.plain,
            form.blocks,
        )
        self.slopes = form.slopes.chunk(3, 1) if form.slopes.shape[1] else None

    def __call__(self, y: Tensor) -> Tensor:
        """It leaves out the constraints."""
        if self.slopes is None:
            return y.new_zeros(len(y))
        least, most, bend = (x[:, : self.plain].nan_to_num(0, 0, 0) for x in self.slopes)
        excess = y[:, : self.plain] - self._between_bounds(y)
        value = ((most.where(excess > 0, least) + bend * excess / 2) * excess).sum(1)
        for block, rows in self._runs():
            if block.kind == Kind.NORM:
                lengths = _lengths(_grouped(y - self.lower, block, rows))
                value = value + (lengths * self._parameters(block, rows)).sum((1, 2))
        return value

    def prox(self, w: Tensor, step: Scalar) -> Tensor:
        steps = as_real(per_sample(step, w), w).expand_as(w)
        parts = [self._on_plain_rows(w, steps)]
        for block, rows in self._runs():
            moved, own = (_grouped(x, block, rows) for x in (w - self.lower, steps))
            parts.append(self._on_groups(block, rows, moved, own).flatten(1) + self.lower[:, rows])
        return torch.cat(parts, 1)

    def project(self, w: Tensor) -> Tensor:
        """Onto its domain."""
        return self.prox(w, 1e-300)

    @torch.enable_grad()
    def jacobian(self, w: Tensor, step: Scalar) -> Any:
        """Of the prox, for one sample, as SciPy's compressed rows."""
        import scipy.sparse

        with torch.inference_mode(False):
            w, steps = w.detach().clone().requires_grad_(), as_real(step, w).expand_as(w)
            (diagonal,) = torch.autograd.grad(self._on_plain_rows(w, steps).sum(), w)
            values, columns, sizes = (
                [diagonal[0, : self.plain]],
                [np.arange(self.plain)],
                [np.ones(self.plain, int)],
            )
            for block, rows in self._runs():  # a copy of each group for each row of its Jacobian
                copies = _grouped(w - self.lower, block, rows).expand(block.size, -1, -1)
                images = self._on_groups(block, rows, copies, _grouped(steps, block, rows))
                (found,) = torch.autograd.grad(images.diagonal(0, 0, 2).sum(), copies)
                values.append(found.transpose(0, 1).flatten())
                columns.append(
                    np.arange(rows.start, rows.stop)
                    .reshape(-1, block.size)
                    .repeat(block.size, 0)
                    .ravel()
                )
                sizes.append(np.full(block.groups * block.size, block.size))
        starts = np.append(0, np.concatenate(sizes).cumsum())
        found = scipy.sparse.csr_array(
            (as_array(torch.cat(values)), np.concatenate(columns), starts), w.shape[1:] * 2
        )
        found.eliminate_zeros()
        return found

    def _runs(self) -> Iterator[tuple[Groups, slice]]:
        first = self.plain
        for block in self.blocks:
            yield block, slice(first, first := first + block.size * block.groups)

    def _between_bounds(self, w: Tensor) -> Tensor:
        return _clamped(*(x[:, : self.plain] for x in (w, self.lower, self.upper)))

    def _on_plain_rows(self, w: Tensor, steps: Tensor) -> Tensor:
        near = self._between_bounds(w)
        if self.slopes is None:
            return near
        least, most, bend = ((x * steps)[:, : self.plain] for x in self.slopes)
        excess = w[:, : self.plain] - near
        return near + (excess - _clamped(excess, least, most)) / (1 + bend)

    def _parameters(self, block: Groups, rows: slice) -> Tensor:
        assert self.slopes is not None
        return _grouped(self.slopes[1], block, rows)[..., :1]

    def _on_groups(self, block: Groups, rows: slice, w: Tensor, steps: Tensor) -> Tensor:
        if block.kind in _CONES:
            return _CONES[Kind(block.kind)].project(w)
        parameters = self._parameters(block, rows)
        if block.kind == Kind.SIMPLEX:
            return Simplex().project(w / parameters) * parameters
        if block.kind == Kind.BALL:
            return w * fit_within(_lengths(w), parameters)
        return w * (1 - fit_within(_lengths(w), parameters * steps[..., :1]))


def _grouped(x: Tensor, block: Groups, rows: slice) -> Tensor:
    return x[:, rows].reshape(len(x), block.groups, block.size)


def _lengths(x: Tensor) -> Tensor:
    return root(x.square().sum(-1, keepdim=True))


def _clamped(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """PyTorch's own gives no gradient to bounds that are equal."""
    return torch.where(x > upper, upper, torch.where(x <= lower, lower, x))
