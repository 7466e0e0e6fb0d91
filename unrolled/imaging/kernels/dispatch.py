"""Chooses the kernel, if there is one, that computes exactly what a network would."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeGuard, cast

import numpy as np
import torch
from torch import Tensor, nn

from unrolled._native.availability import cpu_kernel, gpu_kernel, or_none
from unrolled._utils.tensors import as_array, as_real, is_traced, needs_gradient
from unrolled.accelerations import Inertia
from unrolled.core import Checks, Layer, Network, Outcome, is_watched, planned
from unrolled.imaging.kernels.tv_run import Array, TVRun
from unrolled.imaging.kernels.tv_timetable import Timetable, tables_of
from unrolled.imaging.problems.noise import Described
from unrolled.imaging.problems.total_variation import TVDenoising, TVRestoration
from unrolled.imaging.regularisers.colour import ColourSpline
from unrolled.imaging.regularisers.filters import Filters
from unrolled.imaging.regularisers.gate import GatedRegulariser
from unrolled.imaging.steps.tv_sweeps import TVData, TVProx
from unrolled.operators import FiniteDifferences
from unrolled.problems import Constrained, Estimate, Problem
from unrolled.regularisers import Regulariser, Spline
from unrolled.schedules import Coefficients, Constant, Schedule
from unrolled.steps import Linearised

_LONGEST_TABLE = 2**17
_CPU, _GPU = f"{__package__}.cpu", f"{__package__}.gpu"


@or_none
def solve_tv(
    data: TVData,
    prefix: Network,
    tail: Layer,
    tol: float,
    max_iterations: int,
    with_multiplier: bool,
) -> Outcome | None:
    """What `run_to_tolerance` gives for TV denoising by linearised layers with no inertia.

    Like the other solvers here, it gives None where no kernel can run.
    """
    norm, is_plain = _norm(data.spacing), not (with_multiplier or is_watched())
    if is_plain and max_iterations < _LONGEST_TABLE:
        whole = cpu_kernel(f"{_CPU}.tv_whole", data.image)
        if whole and whole.suits(data, max_iterations):
            tables = tables_of(prefix, tail, max_iterations)
            return cast(Outcome, whole.solve(data, tables, norm**2, tol, max_iterations))
    if (run := _tv_run(data)) is None:
        return None
    timetable = Timetable(prefix, tail, run.level(), norm)
    return run.solve(timetable, tol, max_iterations, with_multiplier)


@lru_cache(16)
def _norm(spacing: tuple[float, ...] | None) -> float:
    differences = FiniteDifferences(2 if spacing is None else 3, spacing=spacing)
    return float(differences.norm(torch.empty(0)))


@or_none
def tv_outcome(
    problem: Problem,
    method: Layer,
    prefix: Network | None,
    start: Estimate | None,
    tol: float,
    most: int,
    checks: Checks,
) -> Outcome | None:
    """What `run_to_tolerance` gives, if a kernel has these layers."""
    if not is_plain_tv(problem) or start is not None or is_watched():
        return None
    layers = [*(prefix or ()), method]
    image, D = problem.f.target, cast(FiniteDifferences, problem.A)
    tensors = [image, problem.weight, *(x for layer in layers for x in layer.parameters())]
    if image.ndim != 4 or needs_gradient(*tensors) or not all(map(_has_no_momentum, layers)):
        return None
    if (run := _tv_run(TVData(image, problem.weight, problem.isotropic))) is None:
        return None
    squared_norm = D.norm(image) ** 2

    def timetable(done: int, until: int) -> Array:
        rows = []
        for k in range(done, until):  # the method counts from 1 again
            layer = layers[min(k, len(layers) - 1)]
            own = k if k < len(layers) - 1 else k + 1 - len(layers)
            c = layer.schedule(as_real(own + 1, image), problem.level)
            parts = c.step_size, c.relative_step / (c.step_size * squared_norm), c.extrapolation
            rows.append(torch.stack([as_real(x, image).expand(len(image)) for x in parts], 1))
        return torch.stack(rows, 1).detach().double().cpu().numpy()

    outcome = run.solve(timetable, tol, most, True, checks)
    x, _, z = outcome.estimate
    status = np.where((outcome.measure <= tol).cpu().numpy(), "solved", "stopped").astype("<U10")
    return replace(outcome, estimate=Estimate(x, D(x), z), status=status)


def is_plain_tv(problem: Problem) -> TypeGuard[TVDenoising]:
    """A kernel reads only its image and weight, so its start and g must be as they were built."""
    if type(problem) is not TVDenoising:
        return False
    starts_at_image = problem.start.x is problem.f.target and problem.start.multiplier is None
    return starts_at_image and getattr(problem.g, "weight", None) is problem.weight


def _has_no_momentum(layer: Layer) -> bool:
    """Whether it is a plain linearised layer, whose only memory is x and the multiplier."""
    if not _is_linearised(layer) or layer.regulariser is not None or layer.units is not None:
        return False
    others = layer.schedule.rules.keys() - {"step_size", "relative_step", "extrapolation"}
    rules = {name: layer.schedule.rules[name] for name in others}
    defaults = Coefficients._field_defaults
    return all(type(x) is Constant and x.value == defaults.get(name) for name, x in rules.items())


class FusedTVProx(TVProx):
    """The same by a kernel, where one can run."""

    def __init__(self, data: TVData, start: Estimate) -> None:
        super().__init__(data, start)
        self.run = _run_from(data, start)

    def __call__(self, image: Tensor | None, table: Tensor) -> Tensor:
        if self.run is None:
            return super().__call__(image, table)
        if image is not None:
            self.run.retarget(image)
        self.run.advance(self.run.everyone, table.cpu().numpy(), False)
        return self.run.estimate(False).x

    def multiplier(self) -> Tensor:
        self.estimate = self.estimate if self.run is None else self.run.estimate(True)
        return super().multiplier()


@or_none
def _run_from(data: TVData, start: Estimate) -> TVRun | None:
    if (run := _tv_run(data)) is not None:
        assert start.multiplier is not None
        run.move_to(start.x, start.multiplier)
        run.advance(run.everyone, np.empty((len(start.x), 0, 3)), False)  # it may not compile
    return run


def _tv_run(data: TVData) -> TVRun | None:
    x = data.image
    variant = x.dtype, data.isotropic, data.spacing is not None, data.fidelity is not None
    if kernel := gpu_kernel(f"{_GPU}.tv_solver", x, "tv", *variant):
        return kernel.GPURun(data)
    kernel = cpu_kernel(f"{_CPU}.tv_solver", x)
    return kernel and kernel.CPURun(data)


@or_none
def solve_tv_signals(signals: Tensor, weight: Tensor) -> Outcome | None:
    """The exact TV minimisers of signals (N, L)."""
    if (tv_signal := cpu_kernel(f"{_CPU}.tv_signal", signals)) is None:
        return None
    x = torch.from_numpy(np.empty(signals.shape, as_array(signals).dtype))
    gaps = signals.new_tensor(list(map(tv_signal.solve, signals, weight.tolist(), x)))
    return Outcome(Estimate(x), gaps, torch.ones_like(gaps, dtype=torch.long))


@or_none
def linearised_answer(problem: Constrained, network: Network, is_asked_for: bool) -> Tensor | None:
    """What the layers of `network` give for `problem`, if a kernel has them."""
    layers = list(network)
    is_recomputed = network.checkpoint and torch.is_grad_enabled()
    if is_recomputed or not all(map(_is_linearised, layers)):
        return None
    if is_traced(problem.start.x) or (not is_asked_for and _is_customised(network)):
        return None
    if (module := _kernel_for(layers, problem)) is None:
        return None
    tables = planned(layers, problem)
    return None if tables is None else module.run(layers, problem, tables)


def _is_customised(network: Network) -> bool:
    """Whether a kernel would pass over a user's own code. PyTorch has no public test for hooks."""
    hooks = [nn.modules.module._global_forward_hooks, nn.modules.module._global_forward_pre_hooks]
    for part in network.layers.modules():
        hooks += [part._forward_hooks, part._forward_pre_hooks]
    return type(network) is not Network or any(hooks)


def _kernel_for(layers: list[Layer], problem: Constrained) -> Any:
    x, kinds = problem.start.x, set(map(_kind_of_regulariser, layers))
    kind = kinds.pop()[0] if len(kinds) == 1 else "mixed"
    if x.ndim != 4 or problem.start.multiplier is not None:
        return None
    if kind == "none":
        return cpu_kernel(f"{_CPU}.tv_network", x) if is_plain_tv(problem) else None
    if x.dtype != torch.float32:
        return None
    if kind == "gate" and isinstance(problem, Described):
        return gpu_kernel(f"{_GPU}.gates", x, "gate") or cpu_kernel(f"{_CPU}.gates", x)
    if kind == "filters" and isinstance(problem, TVRestoration):
        return cpu_kernel(f"{_CPU}.filters", x)
    return None


def _kind_of_regulariser(layer: Layer) -> tuple[Any, ...]:
    """With the sizes that lay out a kernel's multiplier, on which all layers must agree."""
    regulariser: Any = layer.regulariser
    if regulariser is None:
        return ("none",)
    analysis = regulariser.analysis
    if type(regulariser) is GatedRegulariser:
        return "gate", *(pyramid.directions.shape for pyramid in analysis.children())
    is_plain = type(regulariser) is Regulariser and not regulariser.adaptive
    has_spline = type(regulariser.shrinkage) in (Spline, ColourSpline)
    if is_plain and has_spline and type(analysis) is Filters:
        return "filters", analysis.directions.shape
    return ("other",)


def _is_linearised(layer: Layer) -> bool:
    inertia = layer.acceleration
    plain_inertia = type(inertia) is Inertia and inertia.perturbation is None
    kinds = type(layer), type(layer.step), type(layer.schedule)
    return plain_inertia and kinds == (Layer, Linearised, Schedule)
