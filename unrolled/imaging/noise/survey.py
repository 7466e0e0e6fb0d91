"""`describe_noise`: the estimate, and a second look where the image would mislead it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import ratio
from unrolled.imaging.io.layouts import ImageLike, as_images, is_colour
from unrolled.imaging.noise.blocks import SIDE, band_means, blocks_of, cosine_coefficients
from unrolled.imaging.noise.describe import Stretch, describe
from unrolled.imaging.noise.outliers import find_outliers, with_medians
from unrolled.imaging.noise.quiet import energy_in_differences, mixed_differences, quiet_field
from unrolled.imaging.problems.noise import Noise, stacked, take, white_noise

_LEAST_SIDE, _SAMPLE = 64, 5003
_CELL, _REGION = 8, 7  # pixels, and cells
_QUIET, _LEAST_QUIET_SHARE, _MOST_QUIET_SHARE = 0.55, 0.02, 0.6
_NOWHERE_QUIET, _FAINT_NOISE = 0.8, 5 / 255
_FEWEST_BLOCKS, _MOST_BLOCKS = 16, 1024
_PLATEAU, _UNEVEN, _UNEVEN_SKY = 1.5, 1.55, 1.8
_CLEARLY_MORE, _MOST_KURTOSIS = 1.5, 3.7
_EMPTY_TOP, _CORRELATED = 0.12, 0.7  # the finest band, over a lower one
_SMOOTH_TEXTURE = 0.25  # the same for the second finest band
_BURIED, _COLOURLESS, _DOUBTED = 1.12, 0.11, 0.3
_STAR_OVER_NOISE, _STAR_OVER_SKY, _SKY_BINS = 100.0, 12.0, (0.3, 0.5, 0.7, 0.85, 0.95)
_DARKENING_NOISE, _RAW_COLOUR = 10 / 255, 0.4
_GAMMA = 1.7  # less than a screen's, as the dark end of a tone curve is straight


@in_full_precision
def describe_noise(
    image: ImageLike,
    *,
    channel_axis: int | None = None,
    white: float | None = None,
    impulses: bool | None = None,
) -> Noise:
    """Estimate an image's noise by frequency band, by channel, by brightness and by place.

    A small network, trained on simulated noise, weighs each 16×16 block as evidence, so that
    texture is not taken for noise. Blank and saturated blocks are left out. An image with fewer
    than four other blocks is taken to have white noise. It also looks for impulses, a quiet region,
    an enlargement, and stars on a faint sky. Choose this to see what `denoise` would
    find, or to treat a series of frames alike; for one number, use `estimate_noise`.

    Args:
        image: An image or a batch, in any form that `denoise` takes.
        channel_axis: The axis of the channels, where the shape leaves that in doubt.
        white: The value of white, if it is not the usual one for the image's type.
        impulses: As in `denoise`.

    Returns:
        A `Noise`, in shares of white. For a batch it describes each image.

    Example:
        >>> frames = 0.5 + 0.04 * torch.randn(3, 128, 128)
        >>> noise = unrolled.describe_noise(frames[0])
        >>> round(noise.sigma.item(), 2)
        0.04
        >>> cleaned = [unrolled.denoise(frame, noise=noise) for frame in frames]
    """
    given = as_images(image, channel_axis, white)
    images = given.on_unit_scale().detach()
    require_finite(images, "image")
    noise = survey(images, any(map(is_colour, images)), impulses)[0]
    noise = replace(noise, white=given.white if given.is_deep else None)
    return noise if given.is_batch else take(noise, 0)


def survey(
    images: Tensor, opponent: bool, impulses: bool | None
) -> tuple[Noise, list[Tensor | None]]:
    """The description of a batch, and where each image's outliers are."""
    outliers = [find_outliers(image, impulses) for image in images]
    descriptions = []
    for image, found in zip(images, outliers, strict=True):
        noise = _of_one(image if found is None else with_medians(image, found), opponent)
        share = None if found is None else found.to(image.dtype).mean()
        descriptions.append(replace(noise, outliers=share))
    return stacked(descriptions), outliers


def outliers_under(noise: Noise, images: Tensor, impulses: bool | None) -> list[Tensor | None]:
    """Where they are, if `impulses` insists or the description that was given has any."""
    shares = [0.0] * len(images) if noise.outliers is None else noise.outliers.tolist()
    pairs = zip(images, shares, strict=True)
    return [find_outliers(x, impulses) if share or impulses else None for x, share in pairs]


def _plain(image: Tensor, opponent: bool) -> Noise:
    return take(describe(image[None], opponent), 0)


def _of_one(image: Tensor, opponent: bool) -> Noise:
    if min(image.shape[1:]) < _LEAST_SIDE:
        return _plain(image, opponent)
    detail = mixed_differences(image)
    levels = _levels(detail)
    if (noise := _of_a_sky(image, levels, opponent)) is not None:
        return noise
    noise = _of_the_frame(image, detail, levels, opponent)
    if _is_correlated(noise) and noise.sigma * Stretch.of(image).scale < _FAINT_NOISE:
        return noise  # a camera's own smoothing makes it uneven, and it does little harm
    usual = levels.median().minimum(energy_in_differences(noise).mean().sqrt() / 2)
    if not avg_pool2d(levels, 3, 1).min() < _NOWHERE_QUIET * usual:  # which spares the search
        return noise
    return replace(noise, field=quiet_field(image, noise, partial(_plain, opponent=opponent)))


def _of_the_frame(image: Tensor, detail: Tensor, levels: Tensor, opponent: bool) -> Noise:
    noise = _plain(image, opponent)
    # Where nothing showed any noise, the loudest blocks are the picture itself.
    for second_look in [_beside_a_quiet_region] * bool(noise.sigma > 0) + [_of_an_enlargement]:
        other = second_look(image, levels, opponent)
        if other is not None and other.sigma > _CLEARLY_MORE * noise.sigma:
            return other
    if not _is_correlated(noise):
        return noise
    if _is_texture(noise, detail, levels):
        return replace(noise, spectrum=_DOUBTED * noise.spectrum)
    is_photograph = opponent and noise.brightness.min() >= 0 and noise.brightness.max() <= 1
    # A camera that smooths its colours has also averaged its noise before the curve.
    if is_photograph and noise.sigma > _DARKENING_NOISE and _colour_in(detail) > _RAW_COLOUR:
        return replace(noise, gamma=image.new_tensor(_GAMMA))
    return noise


def _is_correlated(noise: Noise) -> bool:
    by_band = noise.spectrum.norm(dim=0)
    return bool(by_band[-1] <= _CORRELATED * by_band[1])


def _levels(detail: Tensor) -> Tensor:
    """Its size in each cell, (1, rows, columns), which bounds that of the noise."""
    energy = detail.square().mean(0, keepdim=True)
    return avg_pool2d(energy, _CELL, ceil_mode=True).sqrt_() / 2


def _is_even(levels: Tensor, most: float) -> bool:
    """As noise is, where texture comes and goes."""
    low, middle = levels.flatten().quantile(levels.new_tensor([0.05, 0.5]))
    return bool(middle < most * low)


def _is_gaussian(image: Tensor) -> bool:
    """In its quietest blocks, as noise is. Texture has edges, and so heavier tails."""
    steps = blocks_of(image, 256).diff(dim=2).flatten(2)
    squares = (steps - steps.mean(2, True)).square().flatten(0, 1)
    energy, fourth = squares.mean(1), squares.square().mean(1)
    quietest = energy.where(energy > 0, torch.inf).argsort()[: 1 + len(energy) // 4]
    return bool((fourth / energy**2)[quietest].median() < _MOST_KURTOSIS)


def _is_texture(noise: Noise, detail: Tensor, levels: Tensor) -> bool:
    """Whether correlated noise lies under more detail than itself, and has no colour."""
    expected = energy_in_differences(noise).mean().sqrt() / 2
    if levels.median() < _BURIED * expected or _is_even(levels, _UNEVEN):
        return False
    return _colour_in(detail) < _COLOURLESS


def _colour_in(detail: Tensor) -> float:
    """The share of it in which the channels differ."""
    return ratio((detail - detail.mean(0)).norm(), detail.norm()).item()


def _beside_a_quiet_region(image: Tensor, levels: Tensor, opponent: bool) -> Noise | None:
    """The estimator trusts the quietest blocks, so it is shown only the others."""
    floor = -_largest_near(-levels)
    floor = _largest_near(floor)[0]  # an opening, which keeps a region's borders
    plateau = floor.flatten().quantile(0.7)
    is_quiet = floor < _QUIET * plateau
    if not _LEAST_QUIET_SHARE < is_quiet.float().mean() < _MOST_QUIET_SHARE:
        return None
    if not _is_even(levels[0][~is_quiet], _PLATEAU):
        return None
    rows, columns = (side // SIDE for side in image.shape[1:])
    near_quiet = max_pool2d(is_quiet[None].float(), 4, 2, 1)[0, :rows, :columns].flatten() > 0
    if len(loud := blocks_of(image)[~near_quiet]) < _FEWEST_BLOCKS:
        return None
    loud = torch.cat(list(loud[:: 1 + len(loud) // _MOST_BLOCKS]), 2)
    return _plain(loud, opponent) if _is_gaussian(loud) else None


def _largest_near(cells: Tensor) -> Tensor:
    return max_pool2d(cells, _REGION, 1, _REGION // 2)


def _of_an_enlargement(image: Tensor, levels: Tensor, opponent: bool) -> Noise | None:
    """Its noise is too coarse for the estimator, which is shown every second pixel."""
    if len(image) != (3 if opponent else 1):
        return None
    blocks, small = blocks_of(image, 128), image[:, ::2, ::2]
    bands = band_means(cosine_coefficients(blocks.float()).square()).sqrt().quantile(0.3, 0)
    is_doubled = all((blocks.diff(dim=axis) == 0).float().mean() > 0.45 for axis in (2, 3))
    if bands[:, -1].norm() > _EMPTY_TOP * bands[:, 2].norm() and not is_doubled:
        return None
    if not (_is_even(_levels(mixed_differences(small)), _UNEVEN) and _is_gaussian(small)):
        return None
    noise = _plain(small, opponent)
    if noise.spectrum[:, 4].norm() < _SMOOTH_TEXTURE * noise.spectrum[:, 1].norm():
        return None
    # Each frequency is halved, and so has four times the power. The rest is measured here.
    coarse = noise.spectrum[:, :4].unflatten(1, (2, 2)).mean(2)
    fine = (1.2 * bands[:, 2:]).to(coarse).minimum(2 * noise.spectrum[:, 4:5])
    return replace(noise, spectrum=torch.cat([2 * coarse, fine], 1))


def _of_a_sky(image: Tensor, levels: Tensor, opponent: bool) -> Noise | None:
    """Beside bright stars, the sky's noise is too faint for the estimator. It is shot noise."""
    sample, peak = image.flatten()[:: 1 + image.numel() // _SAMPLE], image.max()
    low, sky, high = sample.quantile(sample.new_tensor([0.01, 0.5, 0.9]))
    if not peak - sky > _STAR_OVER_SKY * (high - low):
        return None
    if not peak - sky > _STAR_OVER_NOISE * levels.median() > 0:
        return None
    if not _is_even(levels[levels > 0], _UNEVEN_SKY):
        return None
    cells = avg_pool2d(image.mean(0, keepdim=True)[:, 1:, 1:], _CELL, ceil_mode=True)[levels > 0]
    bins = cells.argsort().tensor_split([int(len(cells) * share) for share in _SKY_BINS])
    brightness, variance = (
        torch.stack([x[each].median() for each in bins]) for x in (cells, levels[levels > 0] ** 2)
    )
    rises = brightness - brightness[0]
    slope = ratio((variance - variance[0]) @ rises, rises @ rises).clamp(min=0)
    top = (1 + slope * (peak - brightness[0]) / variance[0]).sqrt()
    return replace(
        take(white_noise(variance[:1].sqrt(), len(image)), 0),
        brightness=torch.stack([brightness[0], peak]).expand(len(image), -1),
        gain=torch.stack([torch.ones_like(top), top]).expand(len(image), -1),
        opponent=opponent,
        stars=torch.ones_like(peak),
    )
