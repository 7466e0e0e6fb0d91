"""What a microscope does to a volume that goes on past its frame."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.caches import kept
from unrolled._utils.checks import require_choice, require_data
from unrolled._utils.tensors import Scalar, needs_gradient, squared
from unrolled.errors import InputError
from unrolled.imaging.operators.blur import fast_multiple
from unrolled.operators import FourierBasis, Operator, Spectrum

_AXES = -3, -2, -1
_WIDE_MARGIN = 32  # within less, a bright object at one side would show at the other


class VolumeBlur(Operator):
    """Convolution of volumes (..., D, H, W) with a point spread function, within a frame.

    The scene is periodic and has the shape `scene`. Its first `size` voxels along each axis are
    measured, and the rest hold whatever lies beyond the frame on either side.

    Args:
        psf: (d, h, w), with its centre at `shape // 2`.
        size: The (D, H, W) of the measurement.
        boundary: "unknown" leaves room for all that the PSF reaches, and "periodic" leaves none.
            "shared" leaves as little as half that around the planes of a wide PSF, and opposite
            sides then share it. That is far cheaper, and nearly as good.

    Example:
        >>> blur = VolumeBlur(torch.ones(3, 3, 3) / 27, (6, 14, 14))
        >>> blur.scene, blur(torch.ones(1, *blur.scene)).shape
        ((8, 16, 16), torch.Size([1, 6, 14, 14]))
    """

    def __init__(self, psf: Tensor, size: tuple[int, ...], boundary: str = "unknown") -> None:
        require_data(psf, "the PSF")
        require_choice(boundary, ("unknown", "shared", "periodic"), "the boundary of a volume")
        if psf.ndim != 3 or len(size) != 3 or psf.is_complex():
            raise InputError(f"expected a real 3-D PSF and size, not {tuple(psf.shape)} and {size}")
        self.psf, self.size, self.boundary = psf, tuple(size), boundary
        self.scene = self.size
        if boundary != "periodic":
            depth, *sides = (taps - 1 for taps in psf.shape)
            if boundary == "shared":
                sides = [min(side, max(side // 2, _WIDE_MARGIN)) for side in sides]
            margins = depth, *sides
            self.scene = tuple(fast_multiple(a + b, 2) for a, b in zip(size, margins, strict=True))
        self.frame: tuple[Any, ...] = (..., *(slice(side) for side in size))
        """The index of the part of a scene that is measured."""

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape[-3:] != self.scene:
            raise InputError(f"this blur takes scenes of {self.scene}, not {tuple(x.shape)}")
        spectrum = torch.fft.rfftn(x, dim=_AXES) * self._response(x)
        return torch.fft.irfftn(spectrum, self.scene, _AXES)[self.frame]

    def adjoint(self, y: Tensor) -> Tensor:
        if y.shape[-3:] != self.size:
            raise InputError(f"this blur gives volumes of {self.size}, not {tuple(y.shape)}")
        spectrum = torch.fft.rfftn(y, self.scene, _AXES) * self._response(y).conj()
        return torch.fft.irfftn(spectrum, self.scene, _AXES)

    def norm(self, like: Tensor) -> Scalar:
        return self._response(like).abs().amax()

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        if self.scene != self.size:
            return None
        return Spectrum(FourierBasis(3), squared(torch.fft.fftn(self._wrapped(like))))

    def _wrapped(self, like: Tensor) -> Tensor:
        """The PSF with its centre first, wound around the scene if it is longer."""
        psf = self.psf.to(like)
        for dim, side, taps in zip(_AXES, self.scene, self.psf.shape, strict=True):
            psf = pad(psf.movedim(dim, -1), (0, -taps % side)).unflatten(-1, (-1, side)).sum(-2)
            psf = psf.roll(-(taps // 2), -1).movedim(-1, dim)
        return psf

    def _response(self, like: Tensor) -> Tensor:
        def make() -> Tensor:
            return torch.fft.rfftn(self._wrapped(like))

        if needs_gradient(self.psf):
            return make()
        return kept(self, "_kept_response", make, self.psf, key=(like.dtype, like.device))
