"""Denoising the planes of a volume or the frames of a time-lapse, with their neighbours' help."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache
from itertools import takewhile, zip_longest
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, cosine_similarity

from unrolled.imaging.noise.outliers import with_medians
from unrolled.imaging.noise.survey import outliers_under, survey
from unrolled.imaging.problems.noise import Noise, relative_variance, stretched
from unrolled.imaging.tasks.tiles import with_a_bar
from unrolled.operators import FiniteDifferences

_REACH, _WINDOW = 8, 9  # planes, and pixels
_TOLERANCE, _PAIR_TOLERANCE = 0.12, 0.18  # of the noise's variance
_RELATED_EDGES, _RELATED_SHARE = 0.25, 0.6


class _Plane(NamedTuple):
    noisy: Tensor
    noise: Noise
    pilot: Tensor
    """It, denoised on its own."""
    field: Tensor | float
    variance: Tensor

    def likeness(self, other: Tensor, tolerance: float) -> Tensor:
        """Of its pilot to `other`, from 0 to 1 at each place."""
        energy = (other - self.pilot).square().mean(1, keepdim=True)
        for window in ((_WINDOW, 1), (1, _WINDOW)):
            energy = avg_pool2d(energy, window, 1, [side // 2 for side in window], False, False)
        return (
            -energy / (tolerance * self.variance).clamp(min=torch.finfo(energy.dtype).tiny)
        ).exp()

    def is_related_to(self, other: "_Plane") -> bool:
        """Unrelated frames are alike here and there by chance, and must not be averaged."""
        coarse = (avg_pool2d(x.pilot, 4, ceil_mode=True) for x in (self, other))
        first, second = (FiniteDifferences(2)(x).flatten(1).sign() for x in coarse)
        is_alike = self.likeness(other.pilot, _TOLERANCE).mean() > _RELATED_SHARE
        return bool(is_alike or cosine_similarity(first, second) > _RELATED_EDGES)


def denoised_planes(
    denoise: Callable[[Tensor, Noise], Tensor],
    planes: Tensor,
    given: Noise | None,
    colour: bool,
    progress: bool,
    impulses: bool | None,
) -> Iterator[Tensor]:
    """Each of (D, C, H, W) in turn, with only those within reach in working memory.

    A first pass shows where the neighbours are alike. There they are averaged, and the second pass
    is told how much noise that leaves at each place.
    """

    @lru_cache(4 * _REACH)
    def first_pass(at: int) -> _Plane:
        plane = planes[at, None]
        if given is None:
            noise, outliers = survey(plane.detach(), colour, impulses)
        else:
            noise, outliers = given, outliers_under(given, plane.detach(), impulses)
        if outliers[0] is not None:
            plane, noise = with_medians(plane[0], outliers[0])[None], replace(noise, outliers=None)
        pilot = denoise(plane, noise).detach()
        field = 1.0 if noise.field is None else stretched(noise.field, plane)[:, None]
        variance = noise.sigma**2 * relative_variance(pilot, noise) * field**2
        return _Plane(plane, noise, pilot, field, variance)

    @cache
    def follows_on(at: int) -> bool:
        return 0 < at < len(planes) and first_pass(at).is_related_to(first_pass(at - 1))

    for at in with_a_bar(list(range(len(planes))), "plane", progress):
        before = [first_pass(x - 1) for x in takewhile(follows_on, range(at, at - _REACH, -1))]
        after = [first_pass(x) for x in takewhile(follows_on, range(at + 1, at + 1 + _REACH))]
        yield denoise(*_averaged(first_pass(at), before, after))[0]


def _averaged(own: _Plane, before: list[_Plane], after: list[_Plane]) -> tuple[Tensor, Noise]:
    total = own.noisy
    weights = torch.ones_like(own.variance)
    squares = torch.ones_like(own.variance)
    for pair in zip_longest(before, after):
        sides, least = [side for side in pair if side is not None], torch.zeros_like(weights)
        if len(sides) == 2:  # a steady change cancels between them
            least = own.likeness((sides[0].pilot + sides[1].pilot) / 2, _PAIR_TOLERANCE)
        for side in sides:
            louder = (side.noise.sigma / own.noise.sigma).nan_to_num(1, 1).clamp(min=1) ** 2
            weight = own.likeness(side.pilot, _TOLERANCE).maximum(least) / louder
            total, weights = total + weight * side.noisy, weights + weight
            squares = squares + louder * weight.square()
    return total / weights, replace(own.noise, field=(squares.sqrt() / weights * own.field)[:, 0])
