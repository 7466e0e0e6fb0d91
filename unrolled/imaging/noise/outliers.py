"""Single values that have nothing to do with the scene: impulses, and hot or dead pixels."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.tensors import middle

_SAMPLE, _GLIMPSE = 5003, 5  # values, and rows apart
_SCREEN = 7.0  # median sizes of the Laplacian, which is nearly five deviations of the noise
_FEWEST_STEPS = 7  # between the levels that the values take
_LEAST_HEIGHT = 0.06  # of the range of nearly all values
_ABOVE_SPREAD = 8.0  # median deviations of the values around it
_MOST_SKIRT = 0.1  # of an outlier's height
_FEWEST, _LEAST_SHARE, _LEAST_IMPULSES = 5, 1e-4, 1e-3
_TRIALS, _FEWEST_EXPECTED = 2000, 2.0
_AROUND = torch.cartesian_prod(*[torch.arange(-2, 3)] * 2)
_DISTANCE = _AROUND.square().sum(1)


def find_outliers(image: Tensor) -> Tensor | None:
    """Where they are in (C, H, W); or None if there are no more than a clean photograph has.

    An outlier stands far from nearly all its neighbours, and unlike a star it does not lift them.
    """
    if min(image.shape[1:]) < 8:
        return None
    sample, glimpse = image.flatten()[:: 1 + image.numel() // _SAMPLE], _laplacian(image, _GLIMPSE)
    low, high = sample.quantile(image.new_tensor([0.001, 0.999]))
    typical = glimpse.flatten()[:: 1 + glimpse.numel() // _SAMPLE].median()
    least = (_SCREEN * typical).maximum(_LEAST_HEIGHT * (high - low))
    fewest = max(_FEWEST, _LEAST_SHARE * image.numel())
    if (glimpse > least).sum() < fewest // (2 * _GLIMPSE):  # most noisy images end here
        return None
    if len(steps := sample.unique().diff()) > 1:  # a few photons in the dark are not hot pixels
        least = least.maximum(_FEWEST_STEPS * steps.min())
    places = (_laplacian(image, 1) > least).nonzero()
    places[:, 1:] += 1
    if len(places) < fewest:
        return None
    parts = places.split(2**18)
    places = torch.cat([part[_stand_alone(_around(image, part), least)] for part in parts])
    if len(places) < fewest or _are_clustered(places, image) or _are_marks(places, image, least):
        return None
    found = torch.zeros_like(image, dtype=torch.bool).index_put_(
        tuple(places.T), torch.tensor(True)
    )
    for extreme in image.aminmax():
        at_it = image == extreme
        # Salt and pepper also falls in clumps, and on what is nearly as bright or dark.
        if (found & at_it).sum() > _LEAST_IMPULSES * image.numel():
            counts = (
                pad(at_it.to(torch.uint8), (2, 2, 2, 2)).unfold(1, 5, 1).sum(-1, dtype=torch.uint8)
            )
            found |= at_it & (counts.unfold(2, 5, 1).sum(-1, dtype=torch.uint8) < 12)
    return found


def _laplacian(image: Tensor, step: int) -> Tensor:
    """Its size within the border, on every `step`-th row."""
    rows = image[:, 1:-1:step]
    around = (image[:, :-2:step, 1:-1] + image[:, 2::step, 1:-1]).add_(rows[..., :-2])
    return around.add_(rows[..., 2:]).mul_(-0.25).add_(rows[..., 1:-1]).abs_()


def _are_clustered(places: Tensor, image: Tensor) -> bool:
    """As sparkles on water are, where a sensor's faults fall anywhere."""
    row, column = (4 * places[:, 1:] // places.new_tensor(image.shape[1:])).T
    fullest = torch.bincount(4 * row + column, minlength=16).topk(4).values.sum()
    return bool(fullest / len(places) > 0.38 + 1.3 / len(places) ** 0.5)


def _are_marks(places: Tensor, image: Tensor, least: Tensor) -> bool:
    """Whether they are drawn, as the dots and thin strokes of print are.

    A fault falls anywhere, and so is as often far from its like as the same value planted at
    random. A mark is seldom far from other marks.
    """
    draws = torch.Generator().manual_seed(0)
    some = places[torch.randperm(len(places), generator=draws, device="cpu")[:_TRIALS]]
    values = _around(image, some)
    again = torch.arange(_TRIALS, device=some.device) % len(some)
    anywhere = torch.rand(_TRIALS, 2, generator=draws, device="cpu").to(some.device)
    anywhere = (anywhere * some.new_tensor(image.shape[1:])).long()
    planted = _around(image, torch.cat([some[again, :1], anywhere], 1))
    planted[:, 12] = values[again, 12]
    planted = planted[_stand_alone(planted, least)]
    if not len(planted):
        return True
    expected = _are_lone(planted).float().mean(0) * len(values)
    return bool(((_are_lone(values).sum(0) < expected / 2) & (expected > _FEWEST_EXPECTED)).any())


def _are_lone(values: Tensor) -> Tensor:
    """Whether no pixel within one, and within two, stands out half as far as the middle one."""
    rises = values - middle(values[:, (_DISTANCE == 1) | (_DISTANCE == 2)], True)
    are_alike = rises / rises[:, 12:13] > 0.5
    return torch.stack([are_alike[:, x >= _DISTANCE].sum(1) == 1 for x in (2, 8)], 1)


def _around(image: Tensor, places: Tensor) -> Tensor:
    """(count, 25): the values within two pixels, mirrored at the border."""
    last = places.new_tensor(image.shape[1:]) - 1
    near = last - (last - (places[:, None, 1:] + _AROUND.to(places.device)).abs()).abs()
    return image[places[:, :1], near[..., 0], near[..., 1]]


def _stand_alone(values: Tensor, least: Tensor) -> Tensor:
    level = middle(values[:, (_DISTANCE == 1) | (_DISTANCE == 2)])
    height, spread = values[:, 12] - level, middle((values - level[:, None]).abs())
    nearest = values[:, _DISTANCE == 1].sort(1).values[:, 1:3].mean(1)
    skirt = (nearest - middle(values[:, _DISTANCE > 2])) / height
    return (height.abs() > (_ABOVE_SPREAD * spread).maximum(least)) & (skirt < _MOST_SKIRT)


def with_medians(image: Tensor, outliers: Tensor) -> Tensor:
    """With each outlier replaced by the median of its other neighbours."""
    places, blanked = outliers.nonzero(), image.detach().masked_fill(outliers, torch.nan)
    medians = []
    for part in places.split(2**18):
        values = _around(blanked, part)
        near = middle(values[:, _DISTANCE <= 2])
        medians.append(near.where(~near.isnan(), middle(values)))
    filled = torch.cat(medians)
    return image.index_put(tuple(places.T), filled.where(~filled.isnan(), image[outliers]))
