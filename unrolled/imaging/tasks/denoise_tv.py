"""`denoise_tv`."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from unrolled import algorithms
from unrolled._utils.ambient import in_full_precision, with_safe_defaults
from unrolled._utils.arguments import Numbers, as_per_sample, as_tensor
from unrolled._utils.tensors import as_array, choose, needs_gradient, times
from unrolled.core import Outcome, Watch, note
from unrolled.errors import InputError
from unrolled.functions import L1, GroupL21, LeastSquares
from unrolled.imaging.io.layouts import ImageLike
from unrolled.imaging.kernels.dispatch import is_plain_tv, solve_tv, solve_tv_signals
from unrolled.imaging.kernels.tv_run import TV_CHECKS
from unrolled.imaging.problems.total_variation import TVDenoising
from unrolled.imaging.steps.tv_sweeps import TVData
from unrolled.imaging.tasks import tv_method
from unrolled.imaging.tasks.grids import Grids, as_grids
from unrolled.operators import FiniteDifferences, solve_normal
from unrolled.problems import Constrained, Estimate
from unrolled.solver import (
    Gradient,
    Solution,
    attach_implicit_gradient,
    require_options,
    rounded_to_float32,
    run_to_tolerance,
    shaped_solution,
    solve,
)

# Below this tolerance float32 cannot certify TV, and the work is done in float64.
_FINEST_FLOAT32_TOL = 1e-5
_PENALTY_FOR_GRADIENTS = 4.0
_CPU = torch.device("cpu")


@with_safe_defaults  # no kernel has a product, and `in_full_precision` would double a short call
def denoise_tv(
    image: ImageLike,
    weight: Numbers,
    *,
    ndim: int | None = None,
    spacing: Sequence[float] | None = None,
    tol: float = 1e-4,
    isotropic: bool = True,
    max_iterations: int = 20_000,
    gradient: Gradient = "unrolled",
    fused: bool = True,
    channel_axis: int | None = None,
    white: float | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Denoise by total variation, to a certified tolerance. It solves

        minimise ½‖x − image‖² + weight·TV(x)

    with the image on the scale where white is 1. TV sums the sizes of the forward differences,
    which are zero across the border. Choose it when you need this convex problem's own solution,
    with a bound on the error; `denoise` gives better pictures.

    Args:
        image: An image or a batch, in any form that `denoise` takes; or a signal or a volume.
        weight: The weight of TV, as a share of white: a number, or one for each image. About
            0.7 times the noise's standard deviation suits a grey photograph. One weight for each
            pixel is taken too, by the slower general solver.
        ndim: The number of spatial axes. The default is 2, or 1 for a 1-D array. With 3, `image` is
            (D, H, W), with channels and a batch as for an image. With 1, it is signals (..., L),
            whose white is 1. The CPU kernel solves each of those exactly, unless `channel_axis`
            joins several.
        spacing: The distance between samples along each spatial axis, which divides the differences
            along it. The default is 1.
        tol: Stop once the duality gap is at most this share of the objective.
        isotropic: Whether all directions and all channels lie under one square root. If not,
            TV is the sum of the absolute differences.
        max_iterations: Stop here at the latest, with a `ConvergenceWarning`.
        gradient: How autograd goes through the solve, as in `solve`.
        fused: Whether a kernel may run, which it does unless autograd must follow the
            iterations. The plain layers take the same steps.
        channel_axis: The axis of the channels, where the shape leaves that in doubt.
        white: The value of white, if it is not the usual one for the image's type.
        history: As in `solve`.
        progress: As in `solve`.

    Returns:
        A `Solution`, whose `x` is in the layout and units of `image`.

    Example:
        >>> step = torch.tensor([[0.0, 0.0, 1.0, 1.0]])
        >>> unrolled.denoise_tv(step, weight=0.2, tol=1e-6).x.round(decimals=2)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000]])
    """
    require_options(tol, max_iterations, gradient)
    given = as_grids(image, ndim, spacing, channel_axis, white)
    if given.is_complex and not isotropic:
        raise InputError("a complex image needs isotropic=True, as its two parts share one root")
    if _is_by_pixel(weight, given.values):
        settings: dict[str, Any] = {
            "tol": tol,
            "max_iterations": max_iterations,
            "gradient": gradient,
        }
        return _by_pixel(given, weight, isotropic, **settings, history=history, progress=progress)
    weight = as_per_sample(weight, given.values, "weight")
    weight = times(given.weight_factor, weight)
    with Watch(given.samples, tol, history, progress) as watch:
        outcome = _exactly(given.values, weight) if fused and given.are_signals else None
        if outcome is not None:
            note(1, slice(None), outcome.measure.numpy())
        options = tol, isotropic, max_iterations, gradient, fused
        outcome = outcome or _iterated(given.values, weight, given.spacing, *options)
    x = given.in_own_layout(outcome.estimate.x)
    found = shaped_solution(x, outcome.measure, outcome.iterations, given.samples, tol)
    return replace(found, history=watch.history) if history else found


def solve_posed_tv(problem: TVDenoising) -> Solution | None:
    image, D = problem.f.target, cast(FiniteDifferences, problem.A)
    if not is_plain_tv(problem) or image.ndim != 4 or image.is_complex() or set(D.spacing) != {1}:
        return None
    options: dict[str, Any] = {"isotropic": problem.isotropic, "channel_axis": 1, "white": 1.0}
    return denoise_tv(image.double(), problem.weight.double(), tol=1e-9, **options)


def _is_by_pixel(weight: Numbers, images: Tensor) -> bool:
    if isinstance(weight, float):
        return False
    sides = sum(size > 1 for size in images.shape[2:])
    return np.ndim(weight) >= sides > 0 and math.prod(np.shape(weight)) > len(images)


def _by_pixel(given: Grids, weight: Numbers, isotropic: bool, **options: Any) -> Solution:
    """With a weight for each pixel, which only the general solver takes."""
    image, weights = given.values.double(), as_tensor(weight, "weight")
    size = image.shape[2:]
    is_alike = [x for x in weights.shape if x > 1][-sum(x > 1 for x in size) :] == [
        x for x in size if x > 1
    ]
    if not is_alike or weights.numel() not in (size.numel(), len(image) * size.numel()):
        raise InputError(
            f"weight must be a number, one for each image, or {tuple(size)}, not "
            f"{tuple(weights.shape)}"
        )
    weights = given.weight_factor * weights.to(image).reshape(-1, 1, 1, *size)
    norm = GroupL21(weights, dim=(1, 2)) if isotropic else L1(weights)
    differences = FiniteDifferences(len(size), spacing=given.spacing)
    found = solve(Constrained(LeastSquares(image), norm, differences, x=image), **options)
    names = ("gap", "converged", "iterations", "status")
    scores = {name: getattr(found, name).reshape(given.samples) for name in names}
    return Solution(
        given.in_own_layout(found.x.to(given.values.dtype)), **scores, history=found.history
    )


def _exactly(signals: Tensor, weight: Tensor) -> Outcome | None:
    if needs_gradient(signals, weight):
        return None
    _checked_extremes(signals)
    return solve_tv_signals(signals[:, 0, 0], weight)


def _iterated(
    given: Tensor,
    weight: Tensor,
    spacing: tuple[float, ...] | None,
    tol: float,
    isotropic: bool,
    max_iterations: int,
    gradient: Gradient,
    fused: bool,
) -> Outcome:
    delicate, heavy = tol < _FINEST_FLOAT32_TOL, False
    for low, high, own in zip(*_checked_extremes(given), weight.tolist(), strict=True):
        # Float32 cannot hold such an image's squares, or resolve its contrast; nor can it make x
        # flat enough for a heavy weight.
        delicate |= 0 < high - low < max(1e-9, high / 32, -low / 32) or high - low > 1e9
        heavy |= own > high - low
    data, weight = (given.double(), weight.double()) if delicate or heavy else (given, weight)
    inner_tol = tol if data.dtype == given.dtype else tol / 2

    def pose(images: Tensor, weight: Tensor) -> TVDenoising:
        return TVDenoising(images, weight, isotropic, spacing=spacing)

    differentiate = needs_gradient(given, weight)
    implicit = differentiate and gradient == "implicit"
    reduced = _flatten_where_constant(pose(data, weight)) if heavy else data
    outcome = None
    if fused and (implicit or not differentiate):
        posed = TVData(reduced, weight, isotropic, spacing)
        layers = tv_method.layers(isotropic, _CPU)
        with torch.no_grad() if implicit else nullcontext():
            outcome = solve_tv(posed, *layers, inner_tol, max_iterations, implicit)
    if outcome is None:
        with torch.set_grad_enabled(differentiate and not implicit):
            outcome = _by_layers(pose(reduced, weight), inner_tol, max_iterations, gradient)
    x, gap = outcome.estimate.x, outcome.measure
    if implicit:
        x = _with_gradient(pose(reduced, weight), outcome.estimate, tol)
    if x.dtype != given.dtype:
        x, gap = rounded_to_float32(x, gap, lambda x, at: pose(data[at], weight[at]).objective(x))
    return Outcome(Estimate(x), gap, outcome.iterations)


@in_full_precision
def _by_layers(problem: TVDenoising, tol: float, most: int, gradient: Gradient) -> Outcome:
    prefix, tail = tv_method.layers(problem.isotropic, problem.weight.device)
    problem.level = problem.level.detach()  # it picks the way there, not the solution
    recompute = gradient == "checkpoint"
    return run_to_tolerance(problem, tail, prefix, None, tol, most, recompute, TV_CHECKS)


@in_full_precision
def _with_gradient(problem: TVDenoising, found: Estimate, tol: float) -> Tensor:
    method = algorithms.admm(_PENALTY_FOR_GRADIENTS).to(found.x.device)
    return attach_implicit_gradient(problem, method, found._replace(y=problem.A(found.x)), tol)


def _checked_extremes(images: Tensor) -> tuple[list[float], list[float]]:
    if images.is_cpu:  # where NumPy is several times as fast
        rows = as_array(images).reshape(images.shape[0], -1)
        lows, highs = np.minimum.reduce(rows, 1).tolist(), np.maximum.reduce(rows, 1).tolist()
    else:
        lows, highs = torch.stack(images.detach().flatten(1).aminmax(dim=1)).tolist()
    for low, high in zip(lows, highs, strict=True):
        if not (math.isfinite(low) and math.isfinite(high)):
            raise InputError("image contains NaN or infinite values")
        if high > low and not 1e-100 < high - low < 1e100:
            raise InputError("image's values are too large or too small to square; rescale it")
    return lows, highs


def _flatten_where_constant(problem: TVDenoising) -> Tensor:
    """Replace each image whose solution is provably its mean by that mean.

    Iterating would be slow there, and never leave x flat enough for a very large weight.
    """
    image, differences = problem.f.target, problem.A
    mean = image.mean(tuple(range(2, image.ndim)), keepdim=True)
    with torch.no_grad():
        z = differences(solve_normal([(1.0, differences)], 0.0, (image - mean).double()))
        sizes = z.square().sum((1, 2)).sqrt() if problem.isotropic else z.abs()
    return choose(sizes.flatten(1).amax(1) < problem.weight, mean.expand_as(image), image)
