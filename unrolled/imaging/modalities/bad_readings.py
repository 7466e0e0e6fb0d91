"""Readings of a sinogram that no object explains: stuck or uneven detectors, and stray counts.

Each looks like something real, a tube about the axis or a wire, and is tested against that. All
take one slice, (views, detectors), with NaN for the readings that are left out already.
"""

import math

import numpy as np

from unrolled.imaging.io.picture import Pixels

_WINDOW = 7  # detectors, of which up to three may be bad
_NORMAL_MEDIAN = 0.6745  # of the size of a standard normal variable
_SIGNIFICANT = 6.0  # deviations
_FINEST = 1e-3  # of the range; a simulated scan may have no noise to measure by
_STUCK = 0.1  # of the neighbours' change from view to view
_ROUNDS, _ABOVE_ROUGHNESS = 4, 4.0
_ECHO = 0.3  # of a spike's height
_LEAST_UNEVENNESS, _FEWEST_VIEWS = 2.0, 8  # the first of the noise in a mean over the views


def filled(sinogram: Pixels) -> Pixels:
    """By a line between the nearest detectors. A view that has none takes the nearest one."""
    is_known, result = ~np.isnan(sinogram), sinogram.copy()
    seen = np.flatnonzero(is_known.any(1))
    for view in seen[~is_known[seen].all(1)]:
        (places,) = is_known[view].nonzero()
        result[view] = np.interp(np.arange(sinogram.shape[1]), places, sinogram[view, places])
    nearest: Pixels = result[seen[np.abs(np.arange(len(result))[:, None] - seen).argmin(1)]]
    return nearest


def suspects(sinogram: Pixels, degrees: Pixels) -> tuple[Pixels, Pixels, Pixels]:
    """The detectors that are stuck, those that stand apart in every view, and the lone spikes."""
    from scipy.ndimage import maximum_filter, median_filter

    values, is_known = filled(sinogram), ~np.isnan(sinogram)
    smooth = median_filter(values, (1, _WINDOW), mode="mirror")
    finest = _FINEST * np.ptp(np.quantile(smooth, [0.01, 0.99]))
    noise, rises = max(_deviation(values), finest), values - smooth
    ends = [*range(_WINDOW // 2), *range(-(_WINDOW // 2), 0)]
    rises[:, ends] = rises[:, ends].clip(min=0)  # the object may end there

    changes = np.median(np.abs(np.diff(values, axis=0)), 0)
    is_stuck = changes < _STUCK * median_filter(changes, 2 * _WINDOW + 1, mode="mirror")
    is_stuck &= np.abs(rises).mean(0) > 2 * noise

    profile = np.median(filled(np.where(is_stuck, np.nan, values)), 0)
    level = median_filter(profile, _WINDOW, mode="nearest")
    bend = maximum_filter(np.abs(np.diff(np.pad(level, 1, "edge"), 2)), 3)
    least = _SIGNIFICANT * max(_deviation(profile), finest) + bend
    is_apart = (np.abs(profile - level) > least) & (np.abs(np.median(rises, 0)) > least) & ~is_stuck

    values, order = filled(np.where(is_stuck | is_apart, np.nan, values)), degrees.argsort()
    travel = math.ceil(math.radians(np.ptp(degrees)) / len(order) * values.shape[1] / 2)
    is_spike = _spikes(values[order], noise, travel)[order.argsort()]
    is_spike &= is_known & ~(is_stuck | is_apart)
    return is_stuck & is_known.any(0), is_apart & is_known.any(0), is_spike


def without_tubes(is_apart: Pixels, centre: float) -> Pixels:
    """A thin wall about the axis shows on both sides of it."""
    places = is_apart.nonzero()[0]
    has_twin = (np.abs(places[:, None] + places - 2 * centre) < 1.5).any(1)
    return np.isin(np.arange(len(is_apart)), places[~has_twin])


def unevenness(sinogram: Pixels) -> tuple[float, float]:
    """The deviation of the detectors' offsets, and of the rest of the noise.

    Both are measured on what is rough along the detectors. The first is zero unless it matters.
    """
    values = filled(sinogram)
    gaps = np.where(np.isnan(sinogram), np.nan, 0)
    noise = _deviation(values - values.mean(0) + gaps)
    by_half = [np.diff(half.mean(0) + _gaps_of(gaps), 4) for half in (values[::2], values[1::2])]
    shared = _size(by_half[0] + by_half[1]) ** 2 - _size(by_half[0] - by_half[1]) ** 2
    offsets = math.sqrt(max(shared, 0) / 4 / math.comb(8, 4))
    views = len(values)
    matters = views >= _FEWEST_VIEWS and offsets > _LEAST_UNEVENNESS * noise / views**0.5
    return offsets * (matters and offsets > _FINEST * np.ptp(values) / 2), noise


def _gaps_of(gaps: Pixels) -> Pixels:
    return np.where(np.isnan(gaps).all(0), np.nan, 0)


def _spikes(given: Pixels, noise: float, travel: int) -> Pixels:
    """The readings that stand out both from the detectors beside them and from the next views."""
    from scipy.ndimage import convolve1d, maximum_filter, median_filter

    values, found = given, np.zeros(given.shape, bool)
    for _ in range(_ROUNDS):  # a large one hides those beside it
        across, down = (
            convolve1d(values, [-0.5, 1, -0.5], axis, mode="nearest") for axis in (1, 0)
        )
        both = convolve1d(across, [-0.5, 1, -0.5], 0, mode="nearest")
        height = np.minimum(np.abs(across), np.abs(down)) * (across * down > 0)
        rough = np.minimum.reduce([median_filter(np.abs(x), 5) for x in (across, down, both)])
        is_high = np.minimum(height, np.abs(both)) > _SIGNIFICANT * noise + _ABOVE_ROUGHNESS * rough
        if not (is_new := is_high & (height == maximum_filter(height, 3)) & ~found).any():
            break
        found |= is_new
        values = filled(np.where(found, np.nan, given))
    # Every view has the same sum. A thin plate seen from its edge is a spike that keeps it so.
    sums = values.sum(1)
    misses, taken = sums - median_filter(sums, _WINDOW, mode="mirror"), (given - values).sum(1)
    is_needed = (np.abs(misses + taken) < 0.4 * np.abs(taken)) & (np.abs(taken) > 4 * _size(misses))
    found &= ~is_needed[:, None]
    # A wire or a shell shows in the next views too, at most `travel` detectors away.
    peaks, is_lone = convolve1d(given, [-0.5, 1, -0.5], 1, mode="nearest"), np.zeros_like(found)
    slopes = np.abs(convolve1d(given, [-0.5, 0, 0.5], 1, mode="nearest"))
    for own in (peaks, -peaks):
        near = np.pad(maximum_filter(own, (1, 2 * travel + 1)), ((1, 1), (0, 0)), "reflect")
        is_lone |= found & (own > 2 * slopes) & (np.minimum(near[:-2], near[2:]) < _ECHO * own)
    # Among many strays it costs less to lose a good reading than to keep a bad one.
    return found if 2 * is_lone.sum() > found.sum() else is_lone


def _deviation(values: Pixels) -> float:
    """That of white noise, from the fourth differences along the detectors."""
    return _size(np.diff(values, 4)) / math.sqrt(math.comb(8, 4))


def _size(details: Pixels) -> float:
    sizes = np.abs(details)[np.abs(details) > 0]  # neither blank nor left out
    return float(np.median(sizes)) / _NORMAL_MEDIAN if len(sizes) else 0.0
