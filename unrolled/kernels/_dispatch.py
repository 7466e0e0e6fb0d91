"""Chooses the kernel, if there is one, that computes exactly what a network would."""

import warnings
from functools import cache
from importlib import import_module

import torch
from torch import Tensor

from unrolled._utils.tensors import is_free_to_read
from unrolled.accelerations import Inertia
from unrolled.core import Layer, Network
from unrolled.operators import Design
from unrolled.problems import Constrained, Described, TVDenoising, TVRestoration
from unrolled.regularisers import ColourSpline, Filters, GatedRegulariser, Spline
from unrolled.schedules import Constant, Schedule
from unrolled.solver import Outcome
from unrolled.steps import Linearised


def can_fuse(x: Tensor) -> bool:
    """Whether `x` is ordinary real CPU data that a kernel can read."""
    ordinary = is_free_to_read(x) and not _under_a_transform()
    return ordinary and x.dtype in (torch.float32, torch.float64) and _compiler_loads()


def _under_a_transform() -> bool:
    """Whether `torch.func` is at work. No public call says so; with none, kernels stay off."""
    return bool(getattr(torch._C, "_are_functorch_transforms_active", lambda: True)())


@cache
def _compiler_loads() -> bool:
    try:
        import_module("unrolled.kernels.cpu.simd")
    except (ImportError, AttributeError) as error:
        message = f"Numba cannot build the kernels ({error}), so the slower plain layers run"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True


def solve_tv(
    image: Tensor,
    weight: Tensor,
    isotropic: bool,
    prefix: Network,
    tail: Layer,
    tol: float,
    max_iterations: int,
    with_multiplier: bool,
) -> Outcome:
    """What `run_to_tolerance` gives for TV denoising by linearised layers with no inertia."""
    from unrolled.kernels.cpu.tv_solver import Run
    from unrolled.kernels.cpu.tv_timetable import Timetable

    run = Run(image, weight, isotropic)
    return run.solve(Timetable(prefix, tail, run.level), tol, max_iterations, with_multiplier)


def solve_tv_signal(signal: Tensor, weight: float) -> tuple[Tensor, Tensor]:
    """The exact TV minimiser of one signal, and its gap."""
    from unrolled.kernels.cpu import tv_signal

    return tv_signal.solve(signal, weight)


def descend_lasso(
    design: Design,
    b: Tensor,
    weight: Tensor,
    positive: bool,
    start: Tensor | None,
    tol: float,
    max_iterations: int,
) -> Outcome:
    """Coordinate descent, which may stop short of `tol`."""
    from unrolled.kernels.cpu import lasso, working_sets

    shared = len(b) >= lasso.FEWEST_SAMPLES and design.shape[1] <= lasso.MOST_COLUMNS
    if shared and not (positive or design.is_sparse or start is not None):
        return lasso.descend(design.dense(), b, weight, tol, max_iterations)
    return working_sets.descend(design, b, weight, positive, start, tol, max_iterations)


def run_network(network: Network, problem: Constrained) -> Tensor:
    """What `network(problem)` gives."""
    x = problem.start.x
    if can_fuse(x) and not network.checkpoint and all(map(_is_linearised, network)):
        plain = all(layer.regulariser is None for layer in network)
        alike = len({tuple(layer.schedule.rules) for layer in network}) == 1
        if plain and alike and type(problem) is TVDenoising:
            from unrolled.kernels.cpu import tv_network

            return tv_network.run(network, problem)
        described = isinstance(problem, Described) and x.dtype == torch.float32
        if described and all(map(_has_fusable_gate, network)):
            from unrolled.kernels.cpu import gates

            return gates.run(network, problem)
        on_images = isinstance(problem, TVRestoration) and x.dtype == torch.float32
        if (
            on_images
            and len(counts := set(map(_fusable_filters, network))) == 1
            and 0 not in counts
        ):
            from unrolled.kernels.cpu import filters

            return filters.run(network, problem)
    answer: Tensor = network(problem)
    return answer


def _is_linearised(layer: Layer) -> bool:
    inertia = layer.acceleration
    plain_inertia = type(inertia) is Inertia and inertia.perturbation is None
    return type(layer.step) is Linearised and plain_inertia and type(layer.schedule) is Schedule


def _is_relaxed(layer: Layer) -> bool:
    rules = layer.schedule.rules
    relaxation = rules["relaxation"] if "relaxation" in rules else Constant(1.0)
    return not (isinstance(relaxation, Constant) and relaxation.value == 1)


def _has_fusable_gate(layer: Layer) -> bool:
    return type(layer.regulariser) is GatedRegulariser and not _is_relaxed(layer)


def _fusable_filters(layer: Layer) -> int:
    """The layer's number of filters if the filter kernel can run it, or else 0."""
    regulariser = layer.regulariser
    if regulariser is None or regulariser.adaptive or _is_relaxed(layer):
        return 0
    analysis, spline = regulariser.analysis, type(regulariser.shrinkage)
    if type(analysis) is not Filters or spline not in (Spline, ColourSpline):
        return 0
    return len(analysis.directions)
