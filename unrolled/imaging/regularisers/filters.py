"""A learned analysis operator."""

import math
from functools import cache

import torch
from torch import Tensor, nn

from unrolled._utils.checks import require_count
from unrolled._utils.tensors import full_precision, is_traced
from unrolled.errors import InputError
from unrolled.operators import FilterBank, cosine_matrix

# Orthonormal, so that white noise stays white: brightness, red against blue, green against both.
_OPPONENT = (
    (1 / math.sqrt(3), 1 / math.sqrt(3), 1 / math.sqrt(3)),
    (1 / math.sqrt(2), 0.0, -1 / math.sqrt(2)),
    (1 / math.sqrt(6), -2 / math.sqrt(6), 1 / math.sqrt(6)),
)


class Filters(nn.Module):
    """A learned bank of zero-mean filters, as the analysis operator of a `Regulariser`.

        (Ax)ⱼ = filterⱼ ⋆ x

    Choose it in place of TV's differences, for images. The filters start as part of the DCT's tight
    frame, so step sizes take the operator's norm to be 1. Three channels are taken for RGB, and
    filtered in an orthonormal opponent colour space.

    Args:
        count: The number of filters.
        size: Their side in pixels, which must be odd.
    """

    basis: Tensor

    def __init__(self, count: int = 48, size: int = 7) -> None:
        super().__init__()
        require_count(count, "the number of filters")
        if size < 3 or size % 2 == 0:
            raise InputError(f"the filters' size must be odd and at least 3, not {size}")
        cosines = cosine_matrix(size)
        squares = torch.arange(size).square()
        by_frequency = (squares[:, None] + squares).flatten().argsort(stable=True)
        # Leaving out the constant makes every combination zero-mean.
        basis = torch.kron(cosines, cosines)[by_frequency[1:]]
        self.register_buffer("basis", basis.unflatten(1, (size, size)), persistent=False)
        atoms = len(basis)
        directions = torch.eye(atoms)[torch.linspace(0, atoms - 1, count).round().long()]
        if count > atoms:  # repeated filters would receive equal gradients for ever
            directions += 0.05 * torch.arange(count * atoms).square().sin().view(count, atoms)
        self.directions = nn.Parameter(directions)
        self.log_gains = nn.Parameter(torch.zeros(count))

    def forward(self) -> FilterBank:
        """The operator, with the filters as they are now."""
        gains = self.log_gains.exp() / math.sqrt(len(self.log_gains))
        weights = nn.functional.normalize(self.directions, dim=1) * gains[:, None]
        with full_precision(weights):
            filters = torch.tensordot(weights, self.basis.to(weights.dtype), 1)
        return _OpponentBank(filters, norm=1.0)


class _OpponentBank(FilterBank):
    def __call__(self, x: Tensor) -> Tensor:
        return super().__call__(opponent(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return opponent(super().adjoint(y), inverse=True)


def opponent(images: Tensor, inverse: bool = False) -> Tensor:
    """Between RGB and the opponent space. Any other number of channels passes unchanged."""
    if images.shape[1] != 3:
        return images
    rotation = (_rotation.__wrapped__ if is_traced(images) else _rotation)(
        images.dtype, images.device
    )
    with full_precision(images):
        return ((rotation.T if inverse else rotation) @ images.flatten(2)).view(images.shape)


@cache
def _rotation(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Kept on the device, since each copy from the host would make a GPU wait."""
    with torch.inference_mode(False):
        return torch.tensor(_OPPONENT, dtype=dtype, device=device)
