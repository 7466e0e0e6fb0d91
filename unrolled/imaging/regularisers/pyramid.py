"""Learned filters at several scales."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, conv_transpose2d, interpolate, normalize

from unrolled._utils.caches import kept
from unrolled._utils.tensors import (
    Scalar,
    full_precision,
    is_free_to_read,
    is_transformed,
    needs_gradient,
)
from unrolled.errors import InputError
from unrolled.imaging.problems.noise import band_members
from unrolled.imaging.regularisers.filters import opponent
from unrolled.operators import Operator, cosine_matrix, fold, mirror

SCALES = 3
CELL = 2**SCALES
"""An image's sides must be multiples of this."""

_CHROMA_HANDICAP = 3.5  # colour differences start with fewer of their high frequencies
_COARSER_GAIN = -0.35


class Pyramid(nn.Module):
    """`count` zero-mean filters of even `size` across all channels, at each of three scales.

    Each scale halves the image of the one before, and applies its filters at every second pixel.
    The filters are learned as unit directions in the DCT basis, with a gain for each.
    """

    basis: Tensor
    bands: Tensor

    def __init__(self, channels: int, count: int, size: int) -> None:
        super().__init__()
        if size < 4 or size % 2:
            raise InputError(f"a gate's filters must have an even size of at least 4, not {size}")
        self.channels, self.size = channels, size
        cosines, squares = cosine_matrix(size), torch.arange(size).square()
        # Leaving out the constant makes every combination zero-mean.
        atoms = torch.block_diag(*[torch.kron(cosines, cosines)[1:]] * channels)
        atoms = opponent(atoms.view(-1, channels, size, size), inverse=True)
        self.register_buffer("basis", atoms.flatten(1).float(), persistent=False)
        bands = [band_members(size, stride=2**scale)[1:] for scale in range(SCALES)]
        bands = [torch.block_diag(*[members] * channels) for members in bands]
        self.register_buffer("bands", torch.stack(bands), persistent=False)

        frequency = (squares[:, None] + squares).flatten()[1:]
        cost = torch.cat([frequency * (_CHROMA_HANDICAP if c else 1.0) for c in range(channels)])
        first = torch.eye(len(atoms))[cost.argsort(stable=True)[torch.arange(count) % len(atoms)]]
        # Repeated filters would receive equal gradients for ever.
        spread = torch.where(torch.arange(count) < len(atoms), 0.02, 0.9 / len(atoms) ** 0.5)
        first = normalize(first + spread[:, None] * scattered(count, len(atoms)), dim=1)
        self.directions = nn.Parameter(first.repeat(SCALES, 1, 1))
        self.log_gains = nn.Parameter(
            _COARSER_GAIN * torch.arange(SCALES)[:, None].repeat(1, count)
        )
        self._gain = 2 / size * min(1, len(atoms) / count) ** 0.5  # as in a tight frame

    def forward(self) -> "PyramidBank":
        learned = self.directions, self.log_gains
        if needs_gradient(*learned) or is_transformed() or not is_free_to_read(self.directions):
            return self._bank()
        return kept(self, "_kept_bank", self._bank, *learned)

    def _bank(self) -> "PyramidBank":
        gains = self._gain * self.log_gains.exp()
        weights = normalize(self.directions, dim=2) * gains[..., None]
        with full_precision(weights):
            filters = weights @ self.basis.to(weights.dtype)
            energy = weights.square() @ self.bands.to(weights.dtype)
        return PyramidBank(filters.unflatten(2, (self.channels, self.size, self.size)), energy)


class PyramidBank(Operator):
    """(N, C, H, W) ↦ (N, F, H/2, 7W/8): the three scales' responses side by side.

    Each scale is at the top of its part, with zeros below. `filters` is (scale, F, C, k, k), and
    `energy` is (scale, F, C·bands): how much of each filter lies in each band of each channel.
    """

    def __init__(self, filters: Tensor, energy: Tensor) -> None:
        self.filters, self.energy = filters, energy
        margin = filters.shape[-1] // 2 - 1
        self._margins = [(margin, margin)] * 2

    def __call__(self, x: Tensor) -> Tensor:
        responses = []
        for scale, filters in enumerate(self.filters.to(x.dtype).unbind()):
            x = 2 * avg_pool2d(x, 2) if scale else x  # so that white noise keeps its level
            responses.append(conv2d(mirror(x, self._margins), filters, stride=2).to(x.dtype))
        return side_by_side(responses)

    def adjoint(self, y: Tensor) -> Tensor:
        with full_precision(y):
            *finer, x = (
                fold(conv_transpose2d(responses, filters, stride=2), self._margins)
                for responses, filters in zip(by_scale(y), self.filters.to(y.dtype), strict=True)
            )
        for part in reversed(finer):
            x = part + interpolate(x, scale_factor=2) / 2
        return x

    def norm(self, like: Tensor) -> Scalar:
        return 1.0  # nominal: the steps are learned against it


def side_by_side(scales: list[Tensor]) -> Tensor:
    height = scales[0].shape[2]
    return torch.cat([nn.functional.pad(x, (0, 0, 0, height - x.shape[2])) for x in scales], 3)


def by_scale(joined: Tensor) -> list[Tensor]:
    rows, columns = joined.shape[2] // (CELL // 2), joined.shape[3] // (CELL - 1)
    sizes = [2**scale for scale in reversed(range(SCALES))]
    return [
        joined[:, :, : rows * size, columns * (CELL - 2 * size) : columns * (CELL - size)]
        for size in sizes
    ]


def scattered(*shape: int) -> Tensor:
    """Standard normal numbers that are the same every time, and leave the global seed alone."""
    return torch.randn(shape, device="cpu", generator=torch.Generator().manual_seed(sum(shape)))
