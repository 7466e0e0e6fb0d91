"""Where a CT scan's axis of rotation falls on its detectors.

About the true axis, a view's even part has only even harmonics of the angle, and its odd part only
odd ones, each up to an order that its frequency sets. So a wrong axis leaves a misfit. This is the
test of Vo et al. (2014), for any angles.
"""

import math

import torch
from torch import Tensor

from unrolled._utils.checks import require_floating
from unrolled._utils.warning import warn
from unrolled.errors import InputError

_MOST_SLICES, _MOST_FREQUENCIES = 8, 24
_FEWEST_DETECTORS = 8
_SPARE_ORDERS = 5
_TRIES, _REFINED = 101, 4
_CLEAR_MINIMUM = 0.3  # of the misfit at a typical wrong axis


def by_view(values: Tensor, views: int) -> Tensor:
    """(..., views, detectors), from that or from the layouts of scikit-image and of scanners."""
    values = values if values.is_floating_point() or values.is_complex() else values.float()
    require_floating(values, "measurement")
    shape = tuple(values.shape)
    if values.ndim == 2 and shape[0] != views:
        values = values.T
    elif values.ndim == 3 and shape[1] != views:
        values = values.transpose(0, 1)
    if not 2 <= values.ndim <= 4 or values.shape[-2] != views or values.is_complex():
        raise InputError(
            f"for {views} angles, a sinogram is real and ({views}, detectors), or a stack "
            f"(slices, {views}, detectors), not {values.dtype} {shape}"
        )
    if values.shape[-1] < _FEWEST_DETECTORS or (values.ndim == 4 and shape[1] > 1):
        raise InputError(
            f"a sinogram needs one channel and {_FEWEST_DETECTORS} detectors or more, not {shape}"
        )
    return values


def fullest(slices: Tensor) -> Tensor:
    """The few of (slices, views, detectors) that show the axis best."""
    return slices[slices.nan_to_num().std((1, 2)).topk(min(_MOST_SLICES, len(slices))).indices]


@torch.no_grad()
def find_axis(sinograms: Tensor, degrees: Tensor) -> float:
    """For any layout that `by_view` takes."""
    sinograms = by_view(sinograms, len(degrees))
    slices = fullest(sinograms.reshape(-1, *sinograms.shape[-2:])).cpu().double()
    radians = degrees.double().deg2rad()
    detectors = slices.shape[2]
    slices = slices / slices.abs().max().clamp(min=1e-300)
    most = min(_MOST_FREQUENCIES, max(1, int((0.75 * len(radians) - _SPARE_ORDERS) / math.pi)))
    most = min(most, detectors // 8)
    bases = [
        [_harmonics(radians, parity, int(math.pi * k) + _SPARE_ORDERS) for k in range(1, most + 1)]
        for parity in (0, 1)
    ]

    def misfit(centre: float) -> float:
        offsets, reach = torch.arange(detectors) - centre, min(centre, detectors - 1 - centre)
        window = ((1 - offsets.abs() / reach) * 4).clamp(0, 1).mul(math.pi / 2).sin().square()
        phases = offsets[:, None].double() * torch.arange(1, most + 1) * (math.pi / reach)
        left = whole = 0.0
        for waves, own in zip((phases.cos(), phases.sin()), bases, strict=True):
            waves = window[:, None] * (waves - window.double() @ waves / window.sum())
            for part, basis in zip((slices @ waves).unbind(2), own, strict=True):
                left += (part - part @ basis @ basis.T).square().sum().item()
                whole += part.square().sum().item()
        return left / whole if whole else 1.0

    places = torch.linspace(0.15, 0.85, _TRIES).mul(detectors - 1).tolist()
    misfits = list(map(misfit, places))

    def refined(centre: float) -> float:
        step = places[1] - places[0]
        while (step := step / 2) > 0.01:
            centre = min((centre - step, centre, centre + step), key=misfit)
        return centre

    likeliest = sorted(zip(misfits, places, strict=True))[:_REFINED]
    centre = min((refined(place) for _, place in likeliest), key=misfit)
    if not misfit(centre) < _CLEAR_MINIMUM * sorted(misfits)[len(misfits) // 2]:
        warn(f"these views hardly show their axis, so {centre:.2f} may be wrong; give the centre")
    return round(centre, 2)


def _harmonics(radians: Tensor, parity: int, highest: int) -> Tensor:
    """Orthonormal columns that span those of this parity."""
    phases = radians[:, None] * torch.arange(parity, highest + 1, 2)
    vectors, sizes, _ = torch.linalg.svd(torch.cat([phases.cos(), phases.sin()], 1), False)
    return vectors[:, sizes > 1e-3 * sizes[0]]
