"""A description of an image's noise, and the denoising problem that carries one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from unrolled._utils.checks import require_finite, require_nonnegative
from unrolled._utils.tensors import Scalar, is_traced, root
from unrolled.errors import InputError
from unrolled.imaging.problems.total_variation import TVDenoising

BAND_EDGES = (0.07, 0.14, 0.22, 0.33, 0.48)
"""The frequencies, in cycles per pixel, that part the bands."""
BANDS = len(BAND_EDGES) + 1


@dataclass(frozen=True)
class Noise:
    """The noise of an image, by channel, by frequency band, by brightness and by place.

    Where channel c has brightness b, the noise in band j has the standard deviation

        spectrum[c, j] · gain(b) · field(place)

    The square of the gain is linear between the knots `brightness`, and constant beyond them.
    White noise of deviation σ has σ in every band and a gain of 1. Get one from
    `describe_noise`, and pass it to `denoise` so that a series of frames is treated alike. For a
    batch, each tensor has one more dimension in front. `str` gives a summary in words.

    Args:
        spectrum: (C, 6), in shares of white. The bands are parted at 0.07, 0.14, 0.22, 0.33 and
            0.48 cycles per pixel.
        brightness: (C, K), the knots of each channel in increasing order, in shares of white.
        gain: (C, K), the gain at each knot.
        opponent: Whether the first three rows of `spectrum` are brightness, red against blue
            and green against both, in place of R, G and B. Those three share the mean of their
            squared gains.
        white: For integers of more than 8 bits, the value that was taken for white. Frames
            that share this description are given the same one.
        field: (h, w), a factor for each place, which is stretched over the image. None is even.
        outliers: The share of the values that are impulses or hot pixels. If it is above zero,
            `denoise` finds and replaces them first.
        gamma: The power that takes the values to the light in which the noise has a mean of zero.
            None is 1.
        stars: 1 if the image is a faint sky with bright points, whose fainter ones must stay.
    """

    spectrum: Tensor
    brightness: Tensor
    gain: Tensor
    opponent: bool = False
    white: float | None = None
    field: Tensor | None = None
    outliers: Tensor | None = None
    gamma: Tensor | None = None
    stars: Tensor | None = None

    def __post_init__(self) -> None:
        rows = self.spectrum.shape[:-1]
        if (
            len(rows) not in (1, 2)
            or self.spectrum.shape[-1] != BANDS
            or self.brightness.shape[:-1] != rows
            or self.gain.shape != self.brightness.shape
            or (self.opponent and rows[-1] < 3)
        ):
            shapes = [tuple(part.shape) for part in self._tensors]
            raise InputError(
                f"spectrum, brightness and gain must be (C, {BANDS}), (C, K) and (C, K), "
                f"with C ≥ 3 if opponent, not {shapes}"
            )

    def __str__(self) -> str:
        if self.spectrum.ndim == 3:
            return "\n".join(str(take(self, sample)) for sample in range(len(self.spectrum)))
        size = self.sigma.item()
        by_band = self.spectrum.square().mean(0).sqrt()
        gain = self.gain.square().mean(0).sqrt()
        dark, bright = gain[len(gain) // 4].item(), gain[-1 - len(gain) // 4].item()
        span = (self.brightness.max() - self.brightness.min()).item()
        if size == 0 or (size < 0.5 / 255 * span and not self.stars):
            words = [f"almost none ({255 * size:.2g}/255)"]
        else:
            is_white = by_band.max() < 1.35 * by_band.min()
            words = [f"{255 * size:.3g}/255", "white" if is_white else "correlated"]
            if max(dark, bright) > 1.25 * min(dark, bright):
                where = "bright" if bright > dark else "dark"
                words.append(
                    f"{max(dark, bright) / min(dark, bright):.1f}× as strong where {where}"
                )
        if self.field is not None and (quiet := (self.field < 0.7).float().mean()):
            words.append(f"weaker in {quiet:.0%} of the frame")
        if self.gamma is not None and self.gamma != 1:
            words.append("from before the tone curve")
        if self.stars:
            words.append("measured on the sky between bright points")
        if self.outliers:
            words.append(f"with impulses in {self.outliers:.2%} of the values")
        return ", ".join(words)

    @property
    def sigma(self) -> Tensor:
        """The standard deviation of one value at a gain of 1, over all bands and channels."""
        shares = band_members(32, self.spectrum.device).mean(0).to(self.spectrum.dtype)
        return root((self.spectrum.square() * shares).sum(-1).mean(-1))

    @property
    def _tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.spectrum, self.brightness, self.gain


def _each_tensor(noise: Noise, change: Callable[[Tensor], Tensor]) -> Noise:
    parts = {name: x for name, x in vars(noise).items() if isinstance(x, Tensor)}
    return replace(noise, **cast(Any, {name: change(x) for name, x in parts.items()}))


def take(noise: Noise, index: Any) -> Noise:
    """The description with every tensor indexed alike."""
    return _each_tensor(noise, lambda part: part[index])


def stacked(descriptions: Sequence[Noise]) -> Noise:
    """One description for a batch. A shorter list of knots repeats its last."""
    knots = max(noise.gain.shape[-1] for noise in descriptions)

    def padded(curve: Tensor) -> Tensor:
        return torch.cat([curve, curve[:, -1:].expand(-1, knots - curve.shape[-1])], -1)

    def optional(name: str, usual: float) -> Tensor | None:
        parts = [getattr(noise, name) for noise in descriptions]
        if (like := next((x for x in parts if x is not None), None)) is None:
            return None
        return torch.stack([torch.full_like(like, usual) if x is None else x for x in parts])

    return replace(
        descriptions[0],
        field=optional("field", 1.0),
        outliers=optional("outliers", 0.0),
        gamma=optional("gamma", 1.0),
        stars=optional("stars", 0.0),
        spectrum=torch.stack([noise.spectrum for noise in descriptions]),
        brightness=torch.stack([padded(noise.brightness) for noise in descriptions]),
        gain=torch.stack([padded(noise.gain) for noise in descriptions]),
    )


def moved_to(noise: Noise, device: torch.device | str, dtype: torch.dtype | None = None) -> Noise:
    return _each_tensor(noise, lambda part: part.to(device, dtype))


def require_valid(noise: Noise) -> None:
    require_nonnegative(noise.spectrum, "the noise's spectrum")
    require_nonnegative(noise.gain, "the noise's gain")
    if noise.field is not None:
        require_nonnegative(noise.field, "the noise's field")
    require_finite(noise.brightness, "the noise's brightness")
    if not is_traced(noise.brightness) and (noise.brightness.diff() < 0).any():
        raise InputError("the noise's brightness must be in increasing order")


def white_noise(sigma: Tensor, channels: int) -> Noise:
    """For a batch with one σ for each sample."""
    spectrum = sigma[:, None, None].expand(-1, channels, BANDS)
    ones = torch.ones_like(spectrum[..., :1])
    return Noise(spectrum, ones, ones, channels == 3)


def band_members(size: int, device: torch.device | None = None, stride: int = 1) -> Tensor:
    """(size², bands): 1 where a DCT atom lies in a band, if its samples are `stride` apart."""
    frequency = torch.arange(size, device=device) / (2 * size * stride)
    radius = (frequency[:, None].square() + frequency.square()).sqrt().flatten()
    band = (radius[:, None] >= torch.tensor(BAND_EDGES, device=device)).sum(1)
    return (band[:, None] == torch.arange(BANDS, device=device)).float()


class Described:
    """A problem that describes the error which its regulariser is to remove."""

    noise: Noise
    weight: Tensor
    level: Tensor

    @property
    def variance(self) -> Tensor:
        """The square of the gain, (N, 1, H/2, W/2)."""
        raise NotImplementedError


class DescribedDenoising(TVDenoising, Described):
    """Denoising of a batch, with one `Noise` for each image, for regularisers that read it."""

    def __init__(self, image: Tensor, noise: Noise, weight: Scalar) -> None:
        super().__init__(image, weight, level=noise.sigma)
        self.noise = noise
        self._variance: Tensor | None = None

    @property
    def variance(self) -> Tensor:
        if self._variance is None:
            # Over 6×6 pixels, so that the noise hardly moves it.
            brightness = avg_pool2d(avg_pool2d(self.f.target, 2), 3, 1, 1, count_include_pad=False)
            self._variance = relative_variance(brightness, self.noise)
            if (field := self.noise.field) is not None:
                self._variance = self._variance * stretched(field, brightness)[:, None].square()
        return self._variance

    def select_samples(self, samples: Tensor) -> "DescribedDenoising":
        image, weight = self.f.target[samples], self.weight[samples]
        return DescribedDenoising(image, take(self.noise, samples), weight)


def stretched(field: Tensor, like: Tensor) -> Tensor:
    """(N, h, w) at the size of the images `like`."""
    return interpolate(field[:, None], like.shape[2:], mode="bilinear")[:, 0]


def relative_variance(brightness: Tensor, noise: Noise) -> Tensor:
    """The square of the gain at each of these pixels, (N, 1, H, W)."""
    knots, squares = noise.brightness[..., None, None], noise.gain.square()[..., None, None]
    variance = squares[:, :, 0].expand_as(brightness)
    slopes = squares.diff(dim=2) / knots.diff(dim=2).clamp(min=1e-12)
    for k in range(knots.shape[2] - 1):
        inside = brightness.clamp(knots[:, :, k], knots[:, :, k + 1]) - knots[:, :, k]
        variance = torch.addcmul(variance, inside, slopes[:, :, k])
    return variance.mean(1, keepdim=True).clamp(min=0)
