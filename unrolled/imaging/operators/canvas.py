"""Laying any image out in the one shape that a network's filters take."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled.operators import Operator, mirror

_GAP = 16  # either side of a plane, so that its neighbours hardly reach it


class Canvas(Operator):
    """Reads images shaped as `like` off a real canvas whose sides are multiples of `cell`.

    If they are complex, or their number of channels is not among `channels`, their planes lie side
    by side in one channel.
    """

    def __init__(self, like: Tensor, cell: int, channels: tuple[int, ...]) -> None:
        self.is_complex, self.size = like.is_complex(), like.shape[2:]
        apart = self.is_complex or like.shape[1] not in channels
        self.planes = like.shape[1] * (1 + self.is_complex) if apart else 1
        gap = _GAP if apart else 0
        self._margins = [(0, -self.size[0] % cell), (gap, gap + -self.size[1] % cell)]

    def __call__(self, x: Tensor) -> Tensor:
        if self.planes > 1:
            x = torch.cat(x.chunk(self.planes, 3), 1)
        left = self._margins[1][0]
        x = x[..., : self.size[0], left : left + self.size[1]]
        return torch.complex(*x.chunk(2, 1)) if self.is_complex else x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._joined(pad(self._real(y), (*self._margins[1], *self._margins[0])))

    def mirrored(self, images: Tensor) -> Tensor:
        """The canvas that holds `images`, with their mirror image in the spare pixels."""
        planes = self._real(images)
        return self._joined(
            mirror(planes, self._margins) if any(map(any, self._margins)) else planes
        )

    def _real(self, images: Tensor) -> Tensor:
        return torch.cat([images.real, images.imag], 1) if self.is_complex else images

    def _joined(self, planes: Tensor) -> Tensor:
        return torch.cat(planes.split(1, 1), 3) if self.planes > 1 else planes
