"""The sizes of an operator's rows and columns."""

import torch
from torch import Tensor

from unrolled._utils.tensors import squared
from unrolled.operators._algebra import Adjoint
from unrolled.operators._base import Identity, Operator
from unrolled.operators._bases import product
from unrolled.operators._matrices import Dense, Sparse, SparseBatch, SquareRoot

_PROBES = 16


@torch.no_grad()
def row_sizes(operator: Operator, x: Tensor) -> Tensor:
    """√(Σⱼ |Aᵢⱼ·xⱼ|²) for each row: exactly for a matrix, and otherwise within about 40%."""
    plain = operator.operator if isinstance(operator, Adjoint) else operator
    if isinstance(plain, Identity):
        return x.abs()
    if type(plain) is Dense:
        entries = squared(plain.matrix)
        return product(squared(x), entries.mT if plain is operator else entries).sqrt()
    if isinstance(plain, Sparse) and type(plain) in (Sparse, SparseBatch):
        squares = type(plain)(plain.matrix * plain.matrix.conj())
        return (squares if plain is operator else Adjoint(squares))(x * x.conj()).real.sqrt()
    probes = torch.randn(
        _PROBES, *x.shape[1:], device="cpu", generator=torch.Generator().manual_seed(0)
    )
    energies = [squared(operator(x * probe)) for probe in probes.to(x.device, x.real.dtype)]
    return torch.stack(energies).mean(0).sqrt()


def column_sizes(operator: Operator, y: Tensor) -> Tensor:
    return row_sizes(Adjoint(operator), y)


@torch.no_grad()
def gram_diagonal(operator: Operator, like: Tensor) -> Tensor:
    """The squared lengths of the columns."""
    if not isinstance(operator, SquareRoot):
        return squared(column_sizes(operator, torch.ones_like(operator(like))))
    matrix = operator.square.matrix
    if not matrix.is_sparse:
        return matrix.diagonal(0, -2, -1).clamp(min=0).expand_as(like)
    *samples, rows, columns = matrix.indices()
    entries = matrix.values() * (rows == columns)
    diagonal = like.new_zeros(matrix.shape[:-1]).index_put((*samples, rows), entries, True)
    return diagonal.clamp(min=0).expand_as(like)
