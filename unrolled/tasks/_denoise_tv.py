"""`denoise_tv`."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unrolled import algorithms
from unrolled._utils.tensors import choose, needs_gradient
from unrolled.errors import InputError
from unrolled.kernels import can_fuse, solve_tv, solve_tv_signal
from unrolled.operators import FiniteDifferences, solve_normal
from unrolled.problems import TVDenoising
from unrolled.solver import (
    Gradient,
    Solution,
    attach_implicit_gradient,
    require_options,
    run_to_tolerance,
)
from unrolled.tasks import _tv_method
from unrolled.tasks._arguments import Numbers, as_per_sample
from unrolled.tasks._certificates import rounded_to_float32, shaped_solution
from unrolled.tasks._layouts import ImageLike, as_images

# Below this tolerance float32 cannot certify TV, and the work is done in float64.
_FINEST_FLOAT32_TOL = 1e-5
_PENALTY_FOR_GRADIENTS = 4.0


def denoise_tv(
    image: ImageLike,
    weight: Numbers,
    *,
    tol: float = 1e-4,
    isotropic: bool = True,
    max_iterations: int = 20_000,
    gradient: Gradient = "unrolled",
    fused: bool = True,
    channel_axis: int | None = None,
    white: float | None = None,
) -> Solution:
    """Denoise by total variation, to a certified tolerance. It solves

        minimise ½‖x − image‖² + weight·TV(x)

    with the image on the scale where white is 1. TV sums the sizes of the forward differences,
    which are zero across the border. Choose it when you need this convex problem's own solution,
    with a bound on the error; `denoise` gives better pictures.

    Args:
        image: An image or a batch, in any form that `denoise` takes. It may also be a 1-D signal,
            whose white is 1, and which the CPU kernel solves exactly.
        weight: The weight of TV, as a share of white: a number, or one for each image. About
            0.7 times the noise's standard deviation suits a grey photograph.
        tol: Stop once the duality gap is at most this share of the objective.
        isotropic: Whether both directions and all channels lie under one square root. If not,
            TV is the sum of the absolute differences.
        max_iterations: Stop here at the latest, with a `ConvergenceWarning`.
        gradient: How autograd goes through the solve, as in `solve`.
        fused: Whether a CPU kernel may run, which it does unless autograd must follow the
            iterations. The plain layers take the same steps.
        channel_axis: The axis of the channels, where the shape leaves that in doubt.
        white: The value of white, if it is not the usual one for the image's type.

    Returns:
        A `Solution`, whose `x` is in the layout and units of `image`.

    Example:
        >>> step = torch.tensor([[0.0, 0.0, 1.0, 1.0]])
        >>> unrolled.denoise_tv(step, weight=0.2, tol=1e-6).x.round(decimals=2)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000]])
    """
    require_options(tol, max_iterations, gradient)
    images = as_images(image, channel_axis, white, signals=True)
    given = images.values
    weight = as_per_sample(weight, given, "weight") * images.white
    low, high = _extremes(given.detach().flatten(1))
    if not np.isfinite([low, high]).all():
        raise InputError("image contains NaN or infinite values")
    span = high - low
    if ((span > 0) & ~((span > 1e-100) & (span < 1e100))).any():
        raise InputError("image's values are too large or too small to square; rescale it")
    if len(images.shape) == 1 and fused and can_fuse(given) and not needs_gradient(given, weight):
        x, gap = solve_tv_signal(given[0, 0, 0], weight.item())
        return shaped_solution(x, gap, torch.tensor(1), (), tol)
    # Float32 cannot hold these images' squares, or resolve their contrast; nor can it make x
    # flat enough for a heavy weight.
    awkward = (span < np.maximum(1e-9, np.maximum(high, -low) / 32)) | (span > 1e9)
    delicate = tol < _FINEST_FLOAT32_TOL or (awkward & (span > 0)).any()
    heavy = (weight.detach().cpu().numpy() > span).any()
    data = given.double() if delicate or heavy else given
    weight = weight.to(data.dtype)
    inner_tol = tol if data.dtype == given.dtype else tol / 2

    differentiate = needs_gradient(data, weight)
    implicit = differentiate and gradient == "implicit"
    reduced = _flatten_where_constant(data, weight, isotropic) if heavy else data
    prefix, tail = _tv_method.layers(isotropic, data.device)
    with torch.set_grad_enabled(differentiate and not implicit):
        if fused and can_fuse(data) and not torch.is_grad_enabled():
            outcome = solve_tv(
                reduced, weight, isotropic, prefix, tail, inner_tol, max_iterations, implicit
            )
        else:
            problem = TVDenoising(reduced, weight, isotropic)
            problem.level = problem.level.detach()  # it picks the way there, not the solution
            recompute = gradient == "checkpoint"
            outcome = run_to_tolerance(
                problem, tail, prefix, None, inner_tol, max_iterations, recompute
            )
    x, gap = outcome.estimate.x, outcome.measure
    if implicit:
        problem = TVDenoising(reduced, weight, isotropic)
        method = algorithms.admm(_PENALTY_FOR_GRADIENTS).to(x.device)
        x = attach_implicit_gradient(
            problem, method, outcome.estimate._replace(y=problem.A(x)), tol
        )
    if x.dtype != given.dtype:
        x, gap = rounded_to_float32(
            x, gap, lambda x, rows: TVDenoising(data[rows], weight[rows], isotropic).objective(x)
        )
    samples = given.shape[:1] if images.is_batch else ()
    return shaped_solution(images.in_own_layout(x), gap, outcome.iterations, samples, tol)


def _extremes(rows: Tensor) -> NDArray[np.float64]:
    if rows.device.type == "cpu":  # where NumPy is several times as fast
        values = rows.resolve_neg().numpy()
        return np.array([values.min(1), values.max(1)], np.float64)
    return torch.stack(rows.aminmax(dim=1)).double().cpu().numpy()


def _flatten_where_constant(image: Tensor, weight: Tensor, isotropic: bool) -> Tensor:
    """Replace each image whose solution is provably its mean by that mean.

    Iterating would be slow there, and never leave x flat enough for a very large weight.
    """
    mean = image.mean((2, 3), keepdim=True)
    with torch.no_grad():
        differences, centred = FiniteDifferences(2), (image - mean).double()
        z = differences(solve_normal([(1.0, differences)], 0.0, centred))
        sizes = z.square().sum((1, 2)).sqrt() if isotropic else z.abs()
    return choose(sizes.flatten(1).amax(1) < weight, mean.expand_as(image), image)
