"""`denoise`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.arguments import Numbers, as_per_sample
from unrolled._utils.checks import require_finite, require_nonnegative, require_switch
from unrolled.core import Network
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike, as_images, informative_channels, is_colour
from unrolled.imaging.models import Denoiser, memory_factor, warn_outside_range
from unrolled.imaging.noise.describe import Stretch
from unrolled.imaging.noise.outliers import find_outliers
from unrolled.imaging.noise.survey import outliers_under, survey
from unrolled.imaging.noise.white import white_deviation
from unrolled.imaging.problems.noise import (
    Noise,
    moved_to,
    require_valid,
    stretched,
    take,
    white_noise,
)
from unrolled.imaging.regularisers.pyramid import CELL
from unrolled.imaging.tasks.repairs import (
    with_faint_stars,
    with_mean_light,
    without_impulses,
)
from unrolled.imaging.tasks.stacks import denoised_planes
from unrolled.imaging.tasks.tiles import Tile, by_tiles
from unrolled.models import ModelLike, default_task, finite, resolve

DEFAULT_DENOISER = "blind"

# Values times filters in one tile: 0.8 GB of multipliers in the fused kernel.
_TILE_BUDGET = 100_000_000
_GATED_TILE_PIXELS = 1024**2
# A gate's exact reach is over 200 pixels, but next to nothing comes from beyond this.
_GATED_CONTEXT = 64


@in_full_precision
def denoise(
    image: ImageLike,
    sigma: Numbers | None = None,
    *,
    model: ModelLike = DEFAULT_DENOISER,
    noise: Noise | None = None,
    strength: float = 1.0,
    channel_axis: int | None = None,
    white: float | None = None,
    ndim: int = 2,
    progress: bool = False,
    impulses: bool | None = None,
) -> Tensor:
    """Remove noise with a trained network. It needs nothing but the image.

    The default model estimates the noise as `describe_noise` does, and handles that of cameras,
    scanners, microscopes and photon counters as well as white noise. Choose it for the best
    picture; choose `denoise_tv` for an answer with a certificate. Large images go in tiles.

    Three channels are taken for RGB, unless some are equal or constant. Any others are each
    denoised on their own. The alpha of a PIL image passes through.

    Args:
        image: A tensor, a NumPy array or a PIL image: (H, W), (C, H, W), (H, W, C), or a batch
            of one of the last two. Floats have 1 for white. Integers have 255, or for deeper
            types 2ᵇ − 1 for the fewest bits b that hold their values.
        sigma: Says that the noise is white and Gaussian with this standard deviation, as a share
            of white. It is a number, or one for each image of a batch.
        model: A shipped name, a run's folder, a model file, a `Network` for TV denoising, or
            any module that is called as `model(images, sigma)`. Models with no gate know only
            white noise, and use `estimate_noise`.
        noise: A description from `describe_noise`, in place of a new estimate.
        strength: A factor on the noise level. Above 1 smooths more, and below 1 keeps more grain.
        channel_axis: The axis of the channels. By default it is the last if that has at most
            four entries and the third-last has more, and otherwise the third-last.
        white: The value of white, if it is not the usual one for the image's type.
        ndim: 3 takes the axis in front of the rows for depth or time, as in (D, H, W) or
            (D, H, W, C). Each plane then borrows from its neighbours wherever they are alike.
        progress: Whether to show a bar while the planes of a stack are worked through.
        impulses: Whether to fill in lone pixels that stand far from their neighbours, such as salt
            and pepper or hot pixels. True insists, even in print, and False keeps them all. By
            default they go if the noise is estimated, and they are plainly no part of the picture.

    Returns:
        A tensor of floats, in the layout and units of `image`. For integers it is clipped to
        their type's range, but not rounded.

    Example:
        >>> clean = torch.linspace(0, 1, 128).expand(128, 128)
        >>> restored = unrolled.denoise(clean + 0.1 * torch.randn(128, 128))
        >>> bool((restored - clean).std() < 0.02)
        True
    """
    require_nonnegative(strength, "strength")
    if isinstance(sigma, Noise):
        raise InputError("pass a description as noise=, since sigma is a number")
    if noise is not None and not isinstance(noise, Noise):
        raise InputError(f"noise must come from describe_noise, not {noise!r}; is it sigma?")
    if noise is not None and sigma is not None:
        raise InputError("sigma and noise both describe the noise; give one")
    require_switch(impulses, "impulses")
    if ndim not in (2, 3):
        raise InputError(f"ndim must be 2 or 3, not {ndim!r}; denoise_tv takes signals")
    given = as_images(image, channel_axis, white, ndim)
    if noise is not None and noise.white is not None and given.is_deep and white is None:
        given = replace(given, white=noise.white)
    images = given.on_unit_scale()
    require_finite(images, "image")
    deviation = None if sigma is None else as_per_sample(sigma, images, "sigma")
    module = resolve(model, Denoiser, default_task(), images.device)

    if ndim == 3:
        known = deviation if noise is None else noise
        restored = _as_stacks(module, images, known, strength, progress, impulses)
    elif isinstance(module, Denoiser) and module.reads_noise:
        known = deviation if noise is None else _fitted(noise, images)
        if deviation is not None:
            scales = images.new_tensor([min(1, Stretch.of(each).scale) for each in images])
            warn_outside_range(module.task, deviation * scales)
        restored = _by_description(module, images, known, strength, impulses)
    else:
        if noise is not None:
            raise InputError("this model knows only white noise; give it sigma, not noise")
        if impulses:
            places = [find_outliers(image, True) for image in images.detach()]
            images = without_impulses(images, places, images.new_ones(len(images)))
        if deviation is None:
            deviation = torch.stack([white_deviation(each) for each in images]).to(images.dtype)
        if isinstance(module, Denoiser) and not isinstance(model, Network):
            warn_outside_range(module.task, deviation)
        restored = _as_white(module, images, strength * deviation)
    return given.in_own_layout(given.in_own_units(finite(restored).to(images.dtype)))


def _as_stacks(
    model: nn.Module,
    stacks: Tensor,
    known: Noise | Tensor | None,
    strength: float,
    progress: bool,
    impulses: bool | None,
) -> Tensor:
    if not (isinstance(model, Denoiser) and model.reads_noise):
        raise InputError("ndim=3 needs a model with a gate, such as blind")
    results = torch.empty_like(stacks)
    for number, stack in enumerate(stacks):
        planes = stack.transpose(0, 1)
        colour = known.opponent if isinstance(known, Noise) else is_colour(planes[len(planes) // 2])
        given = _fitted(known, planes[:1]) if isinstance(known, Noise) else None
        if isinstance(known, Tensor):
            given = replace(white_noise(known[number, None], len(stack)), opponent=colour)
        run = partial(_by_description, model, strength=strength, impulses=False)
        for at, plane in enumerate(denoised_planes(run, planes, given, colour, progress, impulses)):
            results[number, :, at] = plane
    return results


def _fitted(noise: Noise, images: Tensor) -> Noise:
    """The description, with one entry for each image."""
    require_valid(noise)
    noise = take(noise, None) if noise.spectrum.ndim == 2 else noise
    count, channels = noise.spectrum.shape[:2]
    if channels != images.shape[1] or count not in (1, len(images)):
        raise InputError(
            f"noise describes {count} image(s) of {channels} channel(s), "
            f"not {len(images)} of {images.shape[1]}"
        )
    noise = moved_to(noise, images.device, images.dtype)
    return noise if count == len(images) else take(noise, [0] * len(images))


def _by_description(
    model: Denoiser,
    images: Tensor,
    known: Noise | Tensor | None,
    strength: float,
    impulses: bool | None,
) -> Tensor:
    """`known` is a description, σ, or nothing."""
    colour = [known.opponent] if isinstance(known, Noise) else list(map(is_colour, images))
    if len(set(colour)) > 1:
        assert not isinstance(known, Noise)
        parts = [None] * len(images) if known is None else known.split(1)
        pairs = zip(images.split(1), parts, strict=True)
        return torch.cat([_by_description(model, *pair, strength, impulses) for pair in pairs])
    noise, outliers = _noise_of(images, known, colour[0], impulses)
    if strength > 0:
        images = without_impulses(images, outliers, noise.sigma)
    restored = _run_gated(model, images, noise, strength, colour[0])
    restored = with_faint_stars(restored, images, noise)
    return with_mean_light(restored, images, noise)


def _noise_of(
    images: Tensor, known: Noise | Tensor | None, colour: bool, impulses: bool | None
) -> tuple[Noise, list[Tensor | None]]:
    """With the places of each image's impulses."""
    if known is None:
        return survey(images.detach(), colour, impulses)
    noise = white_noise(known, images.shape[1]) if isinstance(known, Tensor) else known
    return noise, outliers_under(noise, images.detach(), impulses)


def _run_gated(
    model: Denoiser, images: Tensor, noise: Noise, strength: float, colour: bool
) -> Tensor:
    def run(channels: slice, together: bool) -> Tensor:
        part, shape = images[:, channels], (-1, 3 if together else 1)
        tables = (x[:, channels] for x in (noise.spectrum * strength, noise.brightness, noise.gain))
        spectrum, brightness, gain = (x.reshape(*shape, x.shape[2]) for x in tables)
        planes = part.reshape(*shape, *part.shape[2:])
        field = noise.field
        field = None if field is None else field.repeat_interleave(len(planes) // len(part), 0)
        own = Noise(spectrum, brightness, gain, together, field=field)
        return _gated(model, planes, own).view(part.shape)

    return _by_groups(run, images.shape[1], colour)


def _gated(model: Denoiser, images: Tensor, noise: Noise) -> Tensor:
    """The model's results do not depend on units, but float32 holds only so many digits."""
    offset, scale = images.new_tensor(list(map(Stretch.of, images))).T[..., None, None, None]
    moved = bool((offset != 0).any() or (scale != 1).any())
    if moved:
        images = (images - offset) * scale
        brightness = (noise.brightness - offset[..., 0]) * scale[..., 0]
        noise = replace(noise, spectrum=noise.spectrum * scale[..., 0], brightness=brightness)
    most = _GATED_TILE_PIXELS * images.shape[1] // memory_factor(model, images)
    field = None if noise.field is None else stretched(noise.field.float(), images)

    def run(part: Tensor, tile: Tile) -> Tensor:
        own = None if field is None else field[(tile.samples, *tile.outer)]
        return model(part.float(), replace(take(noise, tile.samples), field=own))

    restored = by_tiles(run, images, _GATED_CONTEXT, most, CELL).to(images.dtype)
    return (restored / scale + offset if moved else restored).contiguous()


def _as_white(model: nn.Module, images: Tensor, sigma: Tensor) -> Tensor:
    if not isinstance(model, Denoiser):
        restored: Tensor = model(images, sigma)
        return restored.reshape(images.shape)
    if images.shape[1] == 1 or all(len(informative_channels(x)) == len(x) for x in images):
        return _whole_or_tiled(model, images, sigma)
    if len(images) > 1:
        pairs = zip(images.split(1), sigma.split(1), strict=True)
        return torch.cat([_as_white(model, *pair) for pair in pairs])

    def run(channels: slice, together: bool) -> Tensor:
        part = images[:, channels]
        planes = part if together else part.transpose(0, 1)
        return _whole_or_tiled(model, planes, sigma.expand(len(planes))).reshape(part.shape)

    return _by_groups(run, images.shape[1], is_colour(images[0]))


def _whole_or_tiled(model: Denoiser, images: Tensor, sigma: Tensor) -> Tensor:
    if model.reach is None:
        restored: Tensor = model(images, sigma)
        return restored
    most = _TILE_BUDGET // model.spec.filters // memory_factor(model, images)
    # Filters are trained in float32, and their kernel is written for it.
    return by_tiles(
        lambda part, tile: model(part.float(), sigma[tile.samples].float()),
        images,
        model.reach,
        most,
    )


def _by_groups(run: Callable[[slice, bool], Tensor], channels: int, colour: bool) -> Tensor:
    if not colour or channels == 3:
        return run(slice(None), colour)
    return torch.cat([run(slice(3), True), run(slice(3, None), False)], 1)
