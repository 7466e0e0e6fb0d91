"""K-space as people hold it: one coil or several, of a real image or of one with a phase."""

import math
from functools import partial

import torch
from torch import Tensor

from unrolled._utils.arguments import ArrayLike, as_mask, as_tensor
from unrolled._utils.checks import require_data, require_finite
from unrolled._utils.tensors import squared
from unrolled.errors import InputError
from unrolled.imaging.io.units import extent
from unrolled.imaging.modalities.measurements import Measured
from unrolled.imaging.operators.coils import Coils, estimate_sensitivities
from unrolled.operators import Operator, SubsampledFourier

_CENTRE, _RIM = 0.1, 0.15  # shares of the known frequencies
_ROUNDING = 1e-5


def as_scans(
    measurement: object,
    fourier_mask: ArrayLike | None,
    sensitivities: ArrayLike | None,
    coil_axis: int | None,
    white: float | None,
) -> list[Measured]:
    """Each scan of a batch on its own, since each has its own units, phase and coils."""
    given = as_tensor(measurement, "measurement")
    if not given.is_complex() or given.ndim not in (2, 3, 4):
        raise InputError(
            "k-space must be complex, and (H, W), (coils, H, W) or (N, coils, H, W), "
            f"not {given.dtype} {tuple(given.shape)}"
        )
    coil_axis = find_coil_axis(given.shape) if coil_axis is None else coil_axis

    def laid_out(x: Tensor) -> Tensor:
        x = x.movedim(coil_axis, -3) if x.ndim == given.ndim > 2 else x
        return x.to(given.device)[(None,) * (4 - x.ndim)]

    samples = laid_out(given)
    if fourier_mask is None:
        mask = (samples != 0).any(1, keepdim=True)
    else:
        mask = as_mask(fourier_mask, "fourier_mask")
        is_by_scan = given.ndim == 4 and mask.shape == (len(samples), *samples.shape[2:])
        mask = mask[:, None].to(given.device) if is_by_scan else laid_out(mask)
        if mask.ndim > 4 or any(
            a not in (1, b) for a, b in zip(mask.shape, samples.shape, strict=True)
        ):
            raise InputError(
                f"the mask is {tuple(mask.shape[2:])}, but the input {tuple(samples.shape[2:])}"
            )
        mask = mask.expand(-1, -1, *samples.shape[2:])
        samples = samples.where(mask, 0)
    require_data(samples, "measurement")

    gains = None
    if sensitivities is not None:
        gains = laid_out(as_tensor(sensitivities, "sensitivities")).to(samples.dtype)
        require_finite(gains, "sensitivities")
        if (
            gains.shape[1:] != samples.shape[1:]
            or len(gains) not in (1, len(samples))
            or not gains.flatten(1).any(1).all()
        ):
            raise InputError(
                f"sensitivities must be shaped as k-space, {tuple(given.shape)}, and not zero"
            )

    def as_given(white: float, x: Tensor) -> Tensor:
        if given.ndim == 2 or (given.ndim == 3 and samples.shape[1] > 1):
            return white * x[0, 0]
        return white * (x[0] if given.ndim == 3 else x).movedim(-3, coil_axis)

    scans: list[Measured] = []
    for number, own in enumerate(samples.split(1)):
        # With a peak of 1, no square leaves the range of floating-point numbers.
        peak = own.detach().abs().max().item() or 1.0
        plain, known = own.detach() / peak, mask[number % len(mask)][None]
        _require_zero_first(plain, known, needs_centre=gains is None)
        operator = _operator(plain, known, None if gains is None else gains[number % len(gains)])
        unit = white or peak * _brightest(operator.adjoint(plain))
        scans.append(Measured(own / unit, operator, given.ndim == 4, partial(as_given, unit)))
    return scans


def _operator(samples: Tensor, mask: Tensor, gains: Tensor | None) -> Operator:
    if gains is not None:
        return Coils(mask, gains[None])
    if samples.shape[1] > 1:
        return Coils(mask, estimate_sensitivities(samples, mask))
    return SubsampledFourier(mask, real=_is_of_real_images(samples, mask))


def _brightest(image: Tensor) -> float:
    return extent(image.abs()[0].movedim(0, 2).cpu().numpy())[1] or 1.0


def find_coil_axis(shape: tuple[int, ...]) -> int:
    return -1 if len(shape) > 2 and shape[-1] < shape[-3] else -3


def asymmetry(samples: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """What a real image cannot explain, and where that is known: a frequency and its negative."""

    def negated(x: Tensor) -> Tensor:
        return x.flip(-2, -1).roll((1, 1), (-2, -1))

    both = mask & negated(mask)
    return (samples - negated(samples).conj()) * both / 2**0.5, both


def by_radius(values: Tensor, known: Tensor) -> Tensor:
    """The known values of one sample, (coils, count), from the lowest frequency to the highest."""
    rows, columns = (torch.fft.fftfreq(size, device=values.device) for size in values.shape[1:])
    return values[:, known[0]][:, torch.hypot(rows[:, None], columns)[known[0]].argsort()]


def rim_deviation(values: Tensor, known: Tensor) -> Tensor:
    """That of complex Gaussian noise, from the highest frequencies of one sample."""
    ordered = by_radius(values, known)
    rim = ordered[:, -1 - int(_RIM * ordered.shape[1]) :]
    return (squared(rim).median() / math.log(2)).sqrt()


def _is_of_real_images(samples: Tensor, mask: Tensor) -> bool:
    """Then the asymmetry is only noise, and no larger at the centre than at the rim."""
    odd, both = asymmetry(samples, mask)
    for own, values, known in zip(samples, odd, both.expand_as(odd), strict=True):
        ordered = by_radius(values, known)
        centre = squared(ordered[:, : 2 + int(_CENTRE**2 * ordered.shape[1])]).mean().sqrt()
        noise = rim_deviation(values, known) if ordered.shape[1] > 1 / _CENTRE**2 else 0
        if centre > 2 * noise + _ROUNDING * own.abs().max():
            return False
    return True


def _require_zero_first(samples: Tensor, mask: Tensor, needs_centre: bool) -> None:
    hint = "if that is in the middle, apply ifftshift, or add --centred or --centred-image"
    if needs_centre and not mask[..., 0, 0].all():
        raise InputError(f"the mask lacks the zero frequency; {hint}")
    near = [torch.fft.fftfreq(size, device=mask.device).abs() < 1 / 8 for size in mask.shape[2:]]
    energy, corners = squared(samples).sum((0, 1)), near[0][:, None] & near[1]
    if energy[torch.fft.fftshift(corners)].sum() > 10 * energy[corners].sum():
        raise InputError(f"k-space must have the zero frequency first; {hint}")
