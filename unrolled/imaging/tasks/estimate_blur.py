"""`estimate_blur`."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, interpolate, pad

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.checks import require_count, require_finite
from unrolled._utils.warning import warn
from unrolled.accelerations import Inertia
from unrolled.core import Layer, Network
from unrolled.errors import InputError, RangeWarning
from unrolled.imaging.camera.kernel_fit import (
    Brightness,
    change_of_edges,
    fit_kernel,
    without_islands,
)
from unrolled.imaging.camera.spectrum import disc_diameter
from unrolled.imaging.io.layouts import ImageLike, as_images
from unrolled.imaging.modalities.blur import Deblurring
from unrolled.imaging.models import Restorer
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.blur_kernels import disc_kernel
from unrolled.imaging.steps.alternation import Alternation
from unrolled.models import TaskSpec, resolve
from unrolled.schedules import Schedule

_LEAST_SIDE, _WIDEST = 48, 151
_WIDEST_SHARE = 1 / 6  # of the shorter side; a wider kernel takes in the scene itself
_COARSEST_KERNEL, _GROWTH = 9, 4
_ROUNDS, _REFITS = 6, 3
_FIRST_WEIGHT, _LAST_WEIGHT, _DECAY, _RIDGE = 4e-3, 5e-4, 1.1, 0.1
_LEAST_ISLAND = 0.05
_LEAST_WINDOW, _KERNELS_IN_A_WINDOW = 512, 10
_SHARP_CORE, _SHARP_STEP, _NEARLY_SHARP_STEP = 0.75, 0.45, 0.35
_MOST_DOUBT, _LEAST_SHARPENING, _MOST_VARIATION, _JUDGED_WINDOW = 0.125, 0.85, 2.6, 768


@in_full_precision
@torch.no_grad()
def estimate_blur(
    image: ImageLike,
    size: int | None = None,
    *,
    network: Network | None = None,
    channel_axis: int | None = None,
    white: float | None = None,
) -> Tensor:
    """Find the kernel that blurred a photograph, such as the path of a shaken camera.

    A lens that is out of focus leaves dark rings in the spectrum, which give a disc's diameter.
    Otherwise it alternates between a sharp image and the kernel, from a small copy up to the full
    size, and then fits the kernel to what `restore` gives. It warns if it finds no blur, or if
    parts of the photograph disagree. `restore(image, kernel="auto")` does both steps.

    Args:
        image: An image or a batch, in any form that `denoise` takes.
        size: The side of the kernel, which the blur must fit within. By default it is found, up to
            a sixth of the image's shorter side, and at most 151 pixels.
        network: Your own layers for each scale, which solve a `BlindDeblurring`.
        channel_axis: The axis of the channels, where the shape leaves that in doubt.
        white: The value of white, if it is not the usual one for the image's type.

    Returns:
        A kernel (h, w) that sums to 1 and is centred, or (N, 1, h, w) for a batch. It has one tap
        for a sharp image, and where no kernel is seen to help.

    Example:
        >>> blocks = torch.rand(12, 12).repeat_interleave(8, 0).repeat_interleave(8, 1)
        >>> streak = unrolled.operators.Convolution(torch.ones(1, 7) / 7)
        >>> kernel = estimate_blur(streak(blocks[None])[0])
        >>> bool(kernel[len(kernel) // 2].sum() > 0.8)
        True
    """
    given = as_images(image, channel_axis, white)
    images = given.on_unit_scale()
    require_finite(images, "image")
    if (side := min(images.shape[2:])) < _LEAST_SIDE:
        raise InputError(f"a blur shows only in {_LEAST_SIDE} pixels a side or more, not {side}")
    if size is not None:
        require_count(size, "size")
        if size > side // 3:
            raise InputError(f"size may be a third of the image's side, {side // 3}, not {size}")
    widest = min(_WIDEST, round(side * _WIDEST_SHARE)) if size is None else size
    kernels = [_kernel_of(each, (widest - 1) // 2, network) for each in images]
    sides = [size or max(kernel.shape[axis] for kernel in kernels) for axis in (0, 1)]
    kernels = [_within(kernel, *sides).to(images.dtype) for kernel in kernels]
    return torch.stack(kernels)[:, None] if given.is_batch else kernels[0]


def _kernel_of(image: Tensor, reach: int, network: Network | None) -> Tensor:
    whole = Brightness.of(image)
    grey = whole.richest(_KERNELS_IN_A_WINDOW * _WIDEST).grey[0, 0]
    if network is None and (disc := disc_diameter(grey, 2 * reach + 1)):
        return disc_kernel(disc).to(grey)
    if _has_sharp_edges(whole.richest(_LEAST_WINDOW)):
        return _no_blur(image)
    kernel = _centred(_by_pyramid(whole, reach, network), 0, reach)
    view = whole.richest(_window_for(kernel))
    model = resolve(Deblurring().default_model(), Restorer, TaskSpec(), image.device)
    sigma = Deblurring().noise_level(Blur(kernel, (1, 1)), view.grey).item() / view.gain
    for _ in range(_REFITS):
        fit = fit_kernel(model, view, kernel, sigma, 1)
        kernel = _centred(fit.better, 0, reach)
    if _core(kernel) > _SHARP_CORE:
        return _no_blur(image)
    is_doubtful = fit.kernel_error() > _MOST_DOUBT
    spread, variation = change_of_edges(model, whole.richest(_JUDGED_WINDOW), kernel)
    if spread > _LEAST_SHARPENING and (is_doubtful or variation > _MOST_VARIATION):
        warn(
            "the best kernel found adds ripples and does not sharpen the edges, so the blur is "
            "left as it is. It may vary from place to place",
            RangeWarning,
        )
        return image.new_ones(1, 1)
    if is_doubtful:
        warn(
            "the kernel cannot be trusted, as parts of the image disagree on it. The blur may vary "
            "from place to place, or the image may have too few edges",
            RangeWarning,
        )
    return kernel


def _no_blur(like: Tensor) -> Tensor:
    warn("no blur was found that the whole image shares; it may be sharp already", RangeWarning)
    return like.new_ones(1, 1)


def _has_sharp_edges(view: Brightness) -> bool:
    """Whether, in every direction, the strongest edges rise much of their way in one pixel.

    From a small copy, the pyramid would take some of such a scene for blur.
    """
    grey = view.grey[0, 0]

    def strongest(down: int, across: int) -> float:
        steps = (grey.roll((down, across), (0, 1)) - grey)[8:-8, 8:-8].abs().flatten()
        return steps.topk(1 + len(steps) // 200).values.mean().item() + 1e-12

    rise = min(
        strongest(a, b) / strongest(6 * a, 6 * b) for a, b in ((0, 1), (1, 0), (1, 1), (1, -1))
    )
    if not _NEARLY_SHARP_STEP < rise < _SHARP_STEP:
        return rise >= _SHARP_STEP
    point = pad(grey.new_ones(1, 1), [_GROWTH] * 4)
    return _core(_layers(0).to(grey.device)(view.problem(point))[0]) > 0.95


def _by_pyramid(whole: Brightness, reach: int, network: Network | None) -> Tensor:
    levels = max(0, round(2 * math.log2((2 * reach + 1) / _COARSEST_KERNEL)))
    kernel = whole.grey.new_ones(1, 1)
    for done, level in enumerate(range(levels, -1, -1)):
        scale = 2 ** (-level / 2)
        kernel = _centred(_enlarged(kernel) if done else kernel, _GROWTH, math.ceil(reach * scale))
        planes = (_reduced(x, scale) for x in (whole.grey, whole.clipped))
        view = Brightness(next(planes), (next(planes) > 0.3).float(), whole.gain)
        layers = _layers(done).to(kernel.device) if network is None else network
        kernel = layers(view.richest(_window_for(kernel)).problem(kernel))[0]
        kernel = without_islands(kernel, _LEAST_ISLAND)
    return kernel


def _layers(done: int) -> Network:
    """Those for the scale that has `done` coarser ones. Each admits more edges than the last."""
    counts = range(done * _ROUNDS, (done + 1) * _ROUNDS)
    weights = [max(_LAST_WEIGHT, _FIRST_WEIGHT / _DECAY**count) for count in counts]
    schedules = [Schedule(step_size=weight, tikhonov=_RIDGE) for weight in weights]
    return Network([Layer(Alternation(), Inertia(), schedule) for schedule in schedules])


def _window_for(kernel: Tensor) -> int:
    return max(_LEAST_WINDOW, _KERNELS_IN_A_WINDOW * max(kernel.shape))


def _reduced(planes: Tensor, scale: float) -> Tensor:
    if scale == 1:
        return planes
    return interpolate(planes, scale_factor=scale, mode="bilinear", antialias=True)


def _offsets(kernel: Tensor) -> Tensor:
    """(2, h, w): each tap's place, from the centre of mass."""
    axes = (torch.arange(side).to(kernel) for side in kernel.shape)
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    return places - (places * kernel).sum((1, 2), keepdim=True)


def _core(kernel: Tensor) -> float:
    """The most of it that lies within 3×3 pixels."""
    return 9 * avg_pool2d(pad(kernel, [1] * 4)[None], 3, 1).max().item()


def _centred(kernel: Tensor, margin: int, most: int) -> Tensor:
    """About its centre of mass, with `margin` around its taps, and a reach of at `most`."""
    places = _offsets(kernel)
    row, column = (round(-x) for x in places[:, 0, 0].tolist())
    extents = (kernel.nonzero() - kernel.new_tensor([row, column])).abs().amax(0).tolist()
    down, across = (min(most, int(extent) + margin) for extent in extents)
    height, width = kernel.shape
    cut = pad(
        kernel, (across - column, across + column + 1 - width, down - row, down + row + 1 - height)
    )
    return cut / cut.sum() if cut.sum() > 0 else torch.ones_like(cut) / cut.numel()


def _enlarged(kernel: Tensor) -> Tensor:
    """By √2, about its middle."""
    kernel = pad(kernel, [1] * 4)
    reaches = [side // 2 for side in kernel.shape]
    axes = [torch.arange(-n, n + 1) / 2**0.5 / r for r in reaches for n in [math.ceil(r * 2**0.5)]]
    grid = torch.stack(torch.meshgrid(axes[1], axes[0], indexing="xy"), -1).to(kernel)
    larger = grid_sample(kernel[None, None], grid[None], align_corners=True)[0, 0]
    return larger / larger.sum()


def _within(kernel: Tensor, height: int, width: int) -> Tensor:
    top, left = height // 2 - len(kernel) // 2, width // 2 - kernel.shape[1] // 2
    return pad(kernel, (left, width - left - kernel.shape[1], top, height - top - len(kernel)))
