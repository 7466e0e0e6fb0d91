"""The sizes of an operator's rows and columns."""

import torch
from torch import Tensor

from unrolled._utils.tensors import squared
from unrolled.operators._algebra import Adjoint
from unrolled.operators._base import Identity, Operator
from unrolled.operators._bases import product
from unrolled.operators._matrices import Dense

_PROBES = 16


@torch.no_grad()
def row_sizes(operator: Operator, x: Tensor) -> Tensor:
    """√(Σⱼ |Aᵢⱼ·xⱼ|²) for each row: exactly for a matrix, and otherwise within about 40%."""
    plain = operator.operator if isinstance(operator, Adjoint) else operator
    if isinstance(plain, Identity):
        return x.abs()
    if type(plain) is Dense:
        squares = squared(plain.matrix)
        return product(squared(x), squares.mT if plain is operator else squares).sqrt()
    probes = torch.randn(_PROBES, *x.shape[1:], generator=torch.Generator().manual_seed(0))
    energies = [squared(operator(x * probe)) for probe in probes.to(x.device, x.real.dtype)]
    return torch.stack(energies).mean(0).sqrt()


def column_sizes(operator: Operator, y: Tensor) -> Tensor:
    return row_sizes(Adjoint(operator), y)
