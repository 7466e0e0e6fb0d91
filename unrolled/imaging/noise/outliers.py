"""Single values that have nothing to do with the scene: impulses, and hot or dead pixels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.tensors import middle
from unrolled._utils.warning import warn

_SAMPLE, _GLIMPSE = 5003, 5  # values, and rows apart
_SCREEN = 15.0  # lower quartiles of the Laplacian's size: over five deviations of the noise
_FEWEST_STEPS = 7  # between the levels that the values take
_LEAST_HEIGHT = 0.06  # of the range of nearly all values
_ABOVE_SPREAD = 8.0  # median deviations of the values around it
_MOST_SKIRT = 0.1  # of an outlier's height
_FEWEST, _LEAST_SHARE, _LEAST_IMPULSES = 5, 1e-4, 1e-3
_TRIALS, _FEWEST_EXPECTED = 2000, 2.0
_LEAST_GRAIN, _FEWEST_IN_ROWS, _LEAST_MINORITY = 0.3, 64, 0.25
_GROSS = 1.75  # times the range of nearly all values
_AS_SHARP, _MOST_LEFT = 0.4, (4, 20)  # of their height, and times their number
_SHARP_IN_A_PHOTOGRAPH = 0.008  # of its pixels
_AROUND = torch.cartesian_prod(*[torch.arange(-2, 3)] * 2)
_DISTANCE = _AROUND.square().sum(1)


def find_outliers(image: Tensor, impulses: bool | None = None) -> Tensor | None:
    """Where they are in (C, H, W), if anywhere. `impulses` is as in `denoise`.

    An outlier stands far from nearly all its neighbours, and unlike a star it does not lift them.
    """
    if impulses is False or min(image.shape[1:]) < 8:
        return None
    sample, glimpse = image.flatten()[:: 1 + image.numel() // _SAMPLE], _laplacian(image, _GLIMPSE)
    low, high = sample.quantile(image.new_tensor([0.001, 0.999]))
    typical = glimpse.flatten()[:: 1 + glimpse.numel() // _SAMPLE].quantile(0.25)
    least = (_SCREEN * typical).maximum(_LEAST_HEIGHT * (high - low))
    fewest = 1 if impulses else max(_FEWEST, _LEAST_SHARE * image.numel())
    may_be_many = impulses or (glimpse > least).sum() >= fewest // (2 * _GLIMPSE)
    darkest, brightest = image.aminmax()
    may_be_gross = (glimpse > 0).float().mean() > _LEAST_GRAIN and (
        brightest - darkest
    ) > _GROSS * (high - low)
    if not (may_be_many or may_be_gross):  # most noisy images end here
        return None
    if len(steps := sample.unique().diff()) > 1:  # a few photons in the dark are not hot pixels
        least = least.maximum(_FEWEST_STEPS * steps.min())
    found = None
    if may_be_many:
        places = _lone(image, pad(_laplacian(image, 1) > least, [1] * 4), least)
        if len(places) >= fewest and (impulses or _are_faults(places, image, least)):
            found = _with_clumps(_marked(places, image), image, (darkest, brightest))
    if may_be_gross:  # however few they are
        reach = (_GROSS - 1) * (high - low)
        places = _lone(image, (image > high + reach) | (image < low - reach), least)
        if 0 < len(places) < _LEAST_IMPULSES * image.numel() + 2 and _explain_the_sharpness(
            places, image
        ):
            found = _marked(places, image) | (False if found is None else found)
    return found


def _lone(image: Tensor, candidates: Tensor, least: Tensor) -> Tensor:
    parts = candidates.nonzero().split(2**18)
    return torch.cat([x[_stand_alone(_around(image, x), least)] if len(x) else x for x in parts])


def _marked(places: Tensor, like: Tensor) -> Tensor:
    found = torch.zeros_like(like, dtype=torch.bool)
    return found.index_put_(tuple(places.T), found.new_ones(()))


def _with_clumps(found: Tensor, image: Tensor, extremes: tuple[Tensor, Tensor]) -> Tensor:
    """Salt and pepper also falls in clumps, and on what is nearly as bright or dark."""
    for extreme in extremes:
        at_it = image == extreme
        if (found & at_it).sum() > _LEAST_IMPULSES * image.numel():
            counts = pad(at_it.to(torch.uint8), [2] * 4).unfold(1, 5, 1).sum(-1, dtype=torch.uint8)
            found |= at_it & (counts.unfold(2, 5, 1).sum(-1, dtype=torch.uint8) < 12)
    return found


def _laplacian(image: Tensor, step: int) -> Tensor:
    """Its size within the border, on every `step`-th row."""
    rows = image[:, 1:-1:step]
    around = (image[:, :-2:step, 1:-1] + image[:, 2::step, 1:-1]).add_(rows[..., :-2])
    return around.add_(rows[..., 2:]).mul_(-0.25).add_(rows[..., 1:-1]).abs_()


def _are_faults(places: Tensor, image: Tensor, least: Tensor) -> bool:
    is_likely = _fall_anywhere(places, image) and not _are_marks(places, image, least)
    return is_likely and _explain_the_sharpness(places, image)


def _fall_anywhere(places: Tensor, image: Tensor) -> bool:
    """As a sensor's faults do. Sparkles on water cluster, and a dotted line keeps to its row."""
    places = places[:, 1:].cpu().unique(dim=0)
    row, column = (4 * places // places.new_tensor(image.shape[1:])).T
    fullest = torch.bincount(4 * row + column, minlength=16).topk(4).values.sum()
    if fullest / len(places) > 0.38 + 1.3 / len(places) ** 0.5:
        return False
    return len(places) < _FEWEST_IN_ROWS or all(
        len(own.unique()) > side * (1 - math.exp(-len(places) / side)) / 2
        for own, side in zip(places.T, image.shape[1:], strict=True)
    )


def _explain_the_sharpness(places: Tensor, image: Tensor) -> bool:
    """Whether few pixels as sharp remain without them. In print the strokes do."""
    filled = with_medians(image, found := _marked(places, image))
    rises = (image - filled)[found]
    if _LEAST_MINORITY < (rises > 0).float().mean() < 1 - _LEAST_MINORITY:  # ink goes one way
        return True
    height = rises.abs().median()
    left = (_laplacian(filled, 1) > _AS_SHARP * height).sum()
    spare = min(_SHARP_IN_A_PHOTOGRAPH * image.numel(), _MOST_LEFT[1] * len(places))
    return bool(left < _MOST_LEFT[0] * len(places) + spare)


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


def without_hot_pixels(images: Tensor, impulses: bool | None) -> Tensor:
    """A batch (N, planes, H, W) for `restore`, which would sharpen each of them into a blob."""
    found = [find_outliers(image, impulses) for image in images.detach()]
    if not (count := sum(int(each.sum()) for each in found if each is not None)):
        return images
    warn(f"{count:,} hot pixel(s) or impulse(s) were filled in first; impulses=False keeps them")
    pairs = zip(images, found, strict=True)
    return torch.stack([x if own is None else with_medians(x, own) for x, own in pairs])
