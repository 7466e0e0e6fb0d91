"""Fitting a blur's kernel to the edges of a photograph that a model has restored with it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from unrolled._utils.cores import threads_for_kernels_alone
from unrolled._utils.tensors import as_array
from unrolled.imaging.camera.saturation import clipped_in
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.problems.blind import BlindDeblurring
from unrolled.operators import FiniteDifferences, Operator

Restoring = Callable[[Tensor, Operator, Tensor], Tensor]
"""A model, which takes (measurement, operator, sigma)."""

_CONTRAST = 0.85
_BLOCKS = 64  # along an image's shorter side, in the search for its edges
_SMOOTHING, _FAINTEST_EDGE = 6 / 255, 0.05  # so that only the edges that are sure count
_KERNEL_PENALTY, _FAINTEST_TAP, _LEAST_ISLAND = 0.1, 0.02, 0.01
_MARGIN = 2
_LEAST_WINDOW, _KERNELS_IN_A_WINDOW = 256, 8
# By how much the first refit, and the second, must lower the misfit. A true kernel's fall by less.
_SIGNS_OF_ERROR, _MOST_REFITS = (0.04, 0.15), 4


class Brightness(NamedTuple):
    """The brightness of a photograph, at full contrast, in which its blur is measured."""

    grey: Tensor
    """(1, 1, H, W)."""
    clipped: Tensor
    gain: float
    """By which its values were multiplied."""

    @staticmethod
    def of(image: Tensor) -> "Brightness":
        """From (C, H, W)."""
        clipped = clipped_in(image[None])[0]
        grey = image.detach().float().mean(0)[None, None]
        return Brightness(grey, clipped.any(0)[None, None].float(), 1.0).stretched()

    def stretched(self) -> "Brightness":
        sample = self.grey.flatten()[:: 1 + self.grey.numel() // 100_003]
        low, high = sample.quantile(sample.new_tensor([0.005, 0.995])).tolist()
        gain = _CONTRAST / (high - low) if high > low else 1.0
        return Brightness((self.grey - low) * gain, self.clipped, self.gain * gain)

    def richest(self, side: int) -> "Brightness":
        """The part of this `side` at most that has most edges, in both directions."""
        height, width = self.grey.shape[2:]
        if max(height, width) <= side:
            return self
        block = max(1, min(height, width, 2 * side) // _BLOCKS)
        slopes = FiniteDifferences(2)(avg_pool2d(self.grey, block))[0].abs()
        slopes = slopes * (1 - _widened(max_pool2d(self.clipped, block), 1))
        window = [min(side // block, length) for length in slopes.shape[2:]]
        merit = avg_pool2d(slopes, window, 1).amin(0)[0]
        top, left = (block * int(at) for at in torch.unravel_index(merit.argmax(), merit.shape))
        part = ..., slice(top, top + side), slice(left, left + side)
        return Brightness(self.grey[part], self.clipped[part], self.gain).stretched()

    def problem(self, kernel: Tensor) -> BlindDeblurring:
        usable = 1 - _widened(self.clipped, max(kernel.shape) // 4)
        return BlindDeblurring(self.grey, kernel, usable if usable.mean() > 0.3 else None)


class KernelFit(NamedTuple):
    """What a photograph says of a kernel."""

    misfit: float
    """The mean square by which a smooth restoration under that kernel misses the photograph."""
    better: Tensor
    """The kernel that fits that restoration's edges, with a margin all round."""
    problem: BlindDeblurring
    edges: Tensor

    def kernel_error(self) -> float:
        """How far the two halves of the photograph disagree on `better`, from 0 to 1."""
        fit = partial(self.problem.fitted, self.problem.start.x)
        pairs = [
            [fit(x, 0.0, _KERNEL_PENALTY) for x in self.problem.halves(self.edges, i)]
            for i in (0, 1)
        ]
        return max((avg_pool2d(a - b, 3, 1, 1).abs().sum() / 2).item() for a, b in pairs)


def fit_kernel(
    model: Restoring, view: Brightness, kernel: Tensor, sigma: float, room: int
) -> KernelFit:
    """`sigma` is the photograph's noise. Only what lies `room` pixels inside it is judged."""
    size, kernel = (view.grey.shape[2], view.grey.shape[3]), pad(kernel, [_MARGIN] * 4)
    level = view.grey.new_tensor([max(_SMOOTHING, 2 * sigma * view.gain)])
    sharp, problem = model(view.grey, Blur(kernel, size), level), view.problem(kernel)
    errors = (Blur(kernel, size, 1, "mirror")(sharp) - view.grey) * (1 - _widened(view.clipped, 2))
    edges, start = problem.edges(sharp[:, 0], _FAINTEST_EDGE), problem.start.x
    better = problem.fitted(start, edges, 0.0, _KERNEL_PENALTY)[0]
    misfit = errors[..., room:-room, room:-room].square().mean().item()
    return KernelFit(
        misfit, without_islands(better * (better > _FAINTEST_TAP * better.max())), problem, edges
    )


def change_of_edges(model: Restoring, view: Brightness, kernel: Tensor) -> tuple[float, float]:
    """By what factors undoing `kernel` changes the slopes' spread (ℓ₁ over ℓ₂) and their sum.

    A right kernel gathers the slopes into few pixels (Krishnan, Tay and Fergus 2011). A wrong one
    adds ripples.
    """
    size, level = (view.grey.shape[2], view.grey.shape[3]), view.grey.new_tensor([_SMOOTHING])
    images = (model(view.grey, Blur(x, size), level)[0, 0] for x in (kernel, kernel.new_ones(1, 1)))
    after, before = (torch.hypot(*torch.gradient(x))[8:-8, 8:-8] for x in images)
    variation = after.sum() / before.sum()
    return (variation * before.norm() / after.norm()).item(), variation.item()


@torch.no_grad()
@threads_for_kernels_alone()
def refitted_kernel(model: Restoring, image: Tensor, kernel: Tensor, sigma: float) -> Tensor | None:
    """A kernel that suits the `image` (C, H, W) clearly better than this one does, if any."""
    room = max(kernel.shape) // 2 + _MARGIN * (_MOST_REFITS + 1)
    if min(image.shape[1:]) < 5 * room or kernel.min() < 0 or kernel.numel() == 1:
        return None
    view = Brightness.of(image).richest(
        max(_LEAST_WINDOW, _KERNELS_IN_A_WINDOW * max(kernel.shape))
    )
    kernel = with_odd_sides(kernel.float())
    first = fit = fit_kernel(model, view, kernel, sigma, room)
    for count in range(_MOST_REFITS - 1):
        fit = fit_kernel(model, view, fit.better, sigma, room)
        if not fit.misfit < (1 - _SIGNS_OF_ERROR[min(count, 1)]) * first.misfit:
            return None
    return fit.better


def with_odd_sides(kernel: Tensor) -> Tensor:
    return pad(kernel, (0, 1 - kernel.shape[1] % 2, 0, 1 - len(kernel) % 2))


def without_islands(kernel: Tensor, least: float = _LEAST_ISLAND) -> Tensor:
    """Less the separate parts that hold under the share `least` of it."""
    from scipy.ndimage import label

    taps = as_array(kernel / kernel.sum())
    parts = label(taps > 0, np.ones((3, 3)))[0]
    shares = np.bincount(parts.ravel(), taps.ravel())
    kernel = kernel * torch.from_numpy((shares >= min(least, shares.max()))[parts]).to(kernel)
    return kernel / kernel.sum()


def _widened(marks: Tensor, reach: int) -> Tensor:
    for window, margin in (((2 * reach + 1, 1), (reach, 0)), ((1, 2 * reach + 1), (0, reach))):
        marks = max_pool2d(marks, window, 1, margin)
    return marks
