"""What the spectrum of a blurred photograph shows: a lens's disc, and the noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from unrolled._utils.tensors import as_array

Array = NDArray[Any]

_NARROWEST, _STEP = 3.5, 1.007  # of the diameters that are tried
_RINGS = np.linspace(0.6, 3.4, 57)  # frequency times diameter: dark at 1.22, 2.23 and 3.24
_SLOPES, _FILLS = (1.5, 2.0, 2.5, 3.0, 3.5), (0.01, 0.08, 0.3)
_FLOORS = np.geomspace(1e-5, 0.1, 24)
_MOST_MISFIT, _LEAST_DEPTH = 0.4, 0.05  # of a smooth curve's; in the logarithm of the power
_MIDDLE_BAND, _PASSED, _DROWNED, _LEAST_DROWNED = (0.04, 0.25), 0.3, 0.1, 0.6
_LEAST_TAPS = 16


def disc_diameter(grey: Tensor, widest: float) -> float | None:
    """That of the defocus whose dark rings are in the spectrum of (H, W), if there are any."""
    from scipy.special import j1

    power, radius = _power(grey)
    ring = (radius * (side := min(grey.shape))).round().astype(int).ravel()
    profile = np.bincount(ring, np.log(power).ravel()) / np.bincount(ring).clip(min=1)
    # A scene's power falls as a power of the frequency. Depth and noise fill the rings in.
    passed, envelope = (2 * j1(np.pi * _RINGS) / (np.pi * _RINGS)) ** 2, 4 / (np.pi**4 * _RINGS**3)
    signals = np.array([(passed + x * envelope) / _RINGS**y for x in _FILLS for y in _SLOPES])
    models = np.log(signals[:, None] + _FLOORS[:, None]).reshape(-1, len(_RINGS))
    curves = np.vander(np.log(_RINGS), 5)
    best, found = _MOST_MISFIT, None
    for diameter in _NARROWEST * _STEP ** np.arange(np.log(widest / _NARROWEST) / np.log(_STEP)):
        seen = slice((diameter / 2 > _RINGS).sum())
        measured = np.interp(side * _RINGS[seen] / diameter, np.arange(len(profile)), profile)
        smooth = curves[seen] @ np.linalg.lstsq(curves[seen], measured, rcond=None)[0]
        misfit = (measured - models[:, seen]).var(1).min() / ((measured - smooth).var() + 1e-3)
        lobe = measured[(_RINGS[seen] > 1.4) & (_RINGS[seen] < 1.9)].mean()
        if (
            misfit < best
            and lobe > measured[np.abs(_RINGS[seen] - 1.22) < 0.06].mean() + _LEAST_DEPTH
        ):
            best, found = misfit, float(diameter)
    return found


def noise_under(kernel: Tensor, grey: Tensor) -> float:
    """The deviation of white noise that has the power of (H, W) where `kernel` passes no scene.

    It looks at middle frequencies, where a camera leaves most noise and deblurring raises it.
    It is zero if the scene shows at nearly all of those frequencies.
    """
    if min(grey.shape) < 3 * max(*kernel.shape, _LEAST_TAPS):
        return 0.0
    power, radius = _power(grey)
    gain = np.abs(np.fft.rfft2(as_array(kernel), grey.shape, (0, 1)))
    shape = gain**2 / radius.clip(min=1e-9) ** 2
    is_clear = (gain > _PASSED) & (radius > 2 / min(grey.shape))
    is_middle = (radius > _MIDDLE_BAND[0]) & (radius < _MIDDLE_BAND[1])
    if not is_clear.any():
        return 0.0
    scene, seen = np.median(power[is_clear] / shape[is_clear]) * shape[is_middle], power[is_middle]
    is_drowned = scene < _DROWNED * np.median(seen)
    if is_drowned.mean() < _LEAST_DROWNED:
        return 0.0
    return float(np.sqrt(np.median(seen[is_drowned]) / np.log(2)))


def _power(grey: Tensor) -> tuple[Array, Array]:
    """The periodogram, whose mean is the variance of white noise; and each entry's frequency."""
    from scipy.signal.windows import tukey

    values = as_array(grey).astype(np.float64)
    window = np.outer(*(tukey(side, 0.5) for side in values.shape))
    power = np.abs(np.fft.rfft2((values - values.mean()) * window)) ** 2 / np.sum(window**2)
    radius = np.hypot(np.fft.fftfreq(len(values))[:, None], np.fft.rfftfreq(values.shape[1]))
    return power + 1e-30, radius
