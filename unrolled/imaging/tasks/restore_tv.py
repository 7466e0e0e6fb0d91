"""`restore_tv`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.arguments import ArrayLike, Numbers
from unrolled._utils.tensors import widened
from unrolled.core import Watch, on_part
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.blur import fastest_form
from unrolled.imaging.modalities.measurements import Description, Measured
from unrolled.imaging.modalities.registry import modality_of
from unrolled.imaging.problems.total_variation import TVRestoration
from unrolled.imaging.steps.tv_sweeps import unit_spacing
from unrolled.imaging.tasks.measurements import as_measured, joined, shared_out
from unrolled.imaging.tasks.tv_splitting import solve_restoration
from unrolled.solver import Solution, require_options, rounded_to_float32, shaped_solution

# Beyond these, float32 cannot certify the answer, and the work is done in float64.
_FINEST_FLOAT32_TOL = 5e-5
_LEAST_FLOAT32_WEIGHT = 5e-4  # of the mean size of a measured value
_FLOAT32_SIZES = 1e-6, 1e6


@in_full_precision
def restore_tv(
    measurement: ImageLike,
    weight: Numbers,
    *,
    kernel: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    fourier_mask: ArrayLike | None = None,
    scale: int = 1,
    operator: Any = None,
    boundary: str | None = None,
    sensitivities: ArrayLike | None = None,
    tol: float = 1e-4,
    max_iterations: int = 1000,
    fused: bool = True,
    channel_axis: int | None = None,
    white: float | None = None,
    history: bool = False,
    progress: bool = False,
    modality: str | Modality | None = None,
    angles: ArrayLike | Sequence[float] | None = None,
    centre: float | Literal["auto"] | None = None,
    shape: Sequence[int] | None = None,
) -> Solution:
    """Deblur, inpaint, upscale or reconstruct by total variation, to a certified tolerance.

        minimise ½‖A(x) − measurement‖² + weight·TV(x)

    TV is isotropic, as in `denoise_tv`. Choose it when you need this convex problem's own solution,
    with a bound on the error; `restore` gives better pictures, and needs no weight.

    Args:
        measurement: As in `restore`.
        weight: The weight of TV, as a share of white: a positive number, or one for each image.
            About a fifth of the noise's standard deviation suits deblurring.
        kernel: As in `restore`.
        mask: As in `restore`.
        fourier_mask: As in `restore`.
        scale: As in `restore`.
        operator: As in `restore`.
        boundary: As in `restore`, but the default for images is "mirror". With "unknown", the
            problem and its gap are those of the whole scene that the kernel reaches, and `x` is the
            frame of it.
        sensitivities: As in `restore`.
        tol: Stop once the duality gap is at most this share of the objective.
        max_iterations: Stop here at the latest, with a `ConvergenceWarning`. An iteration is four
            rounds of ADMM.
        fused: Whether a kernel may run, which it does unless autograd must follow the iterations.
        channel_axis: The axis of the channels or coils, where the shape leaves that in doubt.
        white: As in `restore`.
        history: As in `solve`.
        progress: As in `solve`.
        modality: As in `restore`.
        angles: As in `restore`.
        centre: As in `restore`.
        shape: As in `restore`.

    Returns:
        A `Solution`, whose `x` is in the layout and units of `measurement`.

    Example:
        >>> row = torch.tensor([[1.0, torch.nan, 1.0, 0.0]])
        >>> restore_tv(row, 0.1, mask=~row.isnan()).x.round(decimals=2)
        tensor([[0.9500, 0.9500, 0.9500, 0.1000]])
    """
    require_options(tol, max_iterations, "unrolled")
    described = Description(
        kernel, mask, fourier_mask, scale, operator, boundary, sensitivities, modality
    )
    described = replace(described, angles=angles, centre=centre, shape=shape)
    if isinstance(kernel, str):
        raise InputError("this problem needs its kernel; estimate_blur finds one")
    kind = modality_of(measurement, described, channel_axis)
    described = replace(described, boundary=boundary or kind.convex_boundary)
    parts = as_measured(kind, measurement, described, channel_axis, white)
    count, found = sum(len(part.values) for part in parts), []
    samples = (count,)[: parts[0].is_batch]
    with Watch(samples, tol, history, progress) as watch:
        first = 0
        for part, weights in zip(parts, shared_out(weight, parts, "weight"), strict=True):
            with on_part(slice(first, first := first + len(part.values))):
                found.append(_solved(kind, part, weights, tol, max_iterations, fused))
    images, gaps, iterations = map(list, zip(*found, strict=True))
    x = joined(images, channel_axis)
    solution = shaped_solution(x, torch.cat(gaps), torch.cat(iterations), samples, tol)
    return replace(solution, history=watch.history)


def _solved(
    modality: Modality,
    given: Measured,
    weights: Tensor,
    tol: float,
    max_iterations: int,
    fused: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The images in the caller's layout, their gaps, and their iterations."""
    values, A = given.values, fastest_form(given.operator, given.values)
    if not weights.all():
        raise InputError("weight must be positive here: the measurement alone fixes no image")
    size = values.detach().abs().flatten(1).mean(1)
    ordinary = (weights >= _LEAST_FLOAT32_WEIGHT * size) & (weights <= size)
    ordinary &= (size > _FLOAT32_SIZES[0]) & (size < _FLOAT32_SIZES[1])
    keep = tol >= _FINEST_FLOAT32_TOL and bool(ordinary.all())
    keep = keep or not modality.takes_any_dtype(given.operator)
    data = values if keep else widened(values)
    weights = weights.to(data.real.dtype)
    inner_tol = tol if data.dtype == values.dtype else 0.7 * tol

    outcome = solve_restoration(data, A, weights, inner_tol, max_iterations, fused)
    x, gap = outcome.estimate.x, outcome.measure
    if data.dtype != values.dtype:
        whole = TVRestoration(data, A, weights, spacing=unit_spacing(x))
        x, gap = rounded_to_float32(
            x, gap, lambda part, at: whole.objective(x.index_copy(0, at, part))[at]
        )
    return given.as_given(modality.seen_part(A, x)), gap, outcome.iterations
