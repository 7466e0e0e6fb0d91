"""MRI with receiver coils, each of which sees the image through its own smooth complex gain."""

import torch
from torch import Tensor
from torch.fft import fft2, fftshift, ifft2

from unrolled._utils.tensors import Scalar, per_sample, ratio, squared
from unrolled.errors import InputError
from unrolled.operators import Operator

_NARROWEST, _WIDEST = 3, 16  # the half-width of k-space's centre, in frequencies
_PATCH, _FAINTEST_SIGNAL, _POWER_ITERATIONS = 6, 0.02, 12
_BLOCK = 2**22  # values of the pixels' matrices at a time


class Coils(Operator):
    """x ↦ mask ⊙ FFT(sensitivities ⊙ x), from (N, 1, H, W) to (N, coils, H, W).

    The sensitivities' squares sum to at most 1 at each pixel. If they are `unimodular`, as is one
    coil's phase, the solve is exact.
    """

    def __init__(self, mask: Tensor, sensitivities: Tensor, unimodular: bool = False) -> None:
        self.mask, self.sensitivities, self.unimodular = mask, sensitivities, unimodular

    def __call__(self, x: Tensor) -> Tensor:
        return fft2(self.sensitivities.to(x.dtype) * x, norm="ortho") * self.mask

    def adjoint(self, y: Tensor) -> Tensor:
        images = ifft2(y * self.mask, norm="ortho")
        return (self.sensitivities.to(y.dtype).conj() * images).sum(1, keepdim=True)

    def norm(self, like: Tensor) -> Scalar:
        return squared(self.sensitivities).sum(1).amax().sqrt()

    def solve_ridge(self, target: Tensor, centre: Tensor, weight: Scalar) -> Tensor | None:
        if not self.unimodular:
            return None
        return centre + self.adjoint(target - self(centre)) * per_sample(
            weight / (1 + weight), centre
        )


def centre_image(samples: Tensor, mask: Tensor) -> Tensor:
    """The smooth images that the centre of k-space gives."""
    tapers = []
    for size, half in zip(samples.shape[2:], _full_centre(samples, mask), strict=True):
        frequency = torch.fft.fftfreq(
            size, (max(half, _NARROWEST) + 1) / size, device=samples.device
        )
        tapers.append(torch.cos(frequency.clamp(-1, 1) * torch.pi / 2).square())
    return ifft2(samples * torch.outer(*tapers), norm="ortho")


def estimate_sensitivities(samples: Tensor, mask: Tensor) -> Tensor:
    """ESPIRiT (Uecker et al. 2014). The sensitivities take the image's smooth phase too."""
    rows, columns = _full_centre(samples, mask)
    if min(rows, columns) < _NARROWEST:
        raise InputError(
            f"estimating the sensitivities needs the middle {2 * _NARROWEST + 1} frequencies each "
            "way; give them, or check whether this k-space is centred"
        )
    peak = samples.abs().amax((1, 2, 3), keepdim=True)
    samples = ratio(samples, peak)
    centres = samples.roll((rows, columns), (2, 3))[..., : 2 * rows + 1, : 2 * columns + 1]
    pairs = zip(centres, centre_image(samples, mask), strict=True)
    return torch.stack([_leading_vectors(_signal_space(centre), start) for centre, start in pairs])


def _full_centre(samples: Tensor, mask: Tensor) -> tuple[int, int]:
    """The half-sides of the block about the zero frequency in which every one is known."""
    known = fftshift(mask.expand_as(samples).flatten(0, 1).all(0)).cpu()

    def is_full(rows: int, columns: int) -> bool:
        top, left = known.shape[0] // 2 - rows, known.shape[1] // 2 - columns
        block = known[top : top + 2 * rows + 1, left : left + 2 * columns + 1]
        return block.shape == (2 * rows + 1, 2 * columns + 1) and bool(block.all())

    rows = columns = 0
    for _ in range(_WIDEST):
        rows += is_full(rows + 1, columns)
        columns += is_full(rows, columns + 1)
    return rows, columns


def _signal_space(centre: Tensor) -> Tensor:
    """The projection onto what patches of k-space can be: (coils, rows, columns), twice over."""
    rows, columns = (min(_PATCH, (size + 1) // 2) for size in centre.shape[1:])
    patches = centre.unfold(1, rows, 1).unfold(2, columns, 1).flatten(1, 2).movedim(1, 3)
    vectors, sizes, _ = torch.linalg.svd(patches.flatten(0, 2), full_matrices=False)
    kept = vectors[:, sizes > _FAINTEST_SIGNAL * sizes[0]]
    return (kept @ kept.mH).view(patches.shape[:3] * 2)


def _leading_vectors(projection: Tensor, start: Tensor) -> Tensor:
    """At each pixel, the coils' gains for which a point there lies most nearly in that space."""
    waves = []
    for size, taps in zip(start.shape[1:], projection.shape[1:3], strict=True):
        place, tap = (torch.arange(count, device=start.device) for count in (size, taps))
        waves.append(
            torch.exp(2j * torch.pi / size * place[:, None, None] * (tap[:, None] - tap)).to(start)
        )
    by_column = torch.einsum("cuadvb,wab->uvwcd", projection, waves[1])
    height, found = max(1, _BLOCK // by_column[0, 0].numel()), []
    for wave, gains in zip(
        waves[0].split(height), start.permute(1, 2, 0).split(height), strict=True
    ):
        matrices = torch.tensordot(wave, by_column, 2)
        for _ in range(_POWER_ITERATIONS):
            gains = (matrices * gains[:, :, None]).sum(3)
            gains = ratio(gains, squared(gains).sum(2, keepdim=True).sqrt())
        found.append(gains)
    return torch.cat(found).permute(2, 0, 1)
