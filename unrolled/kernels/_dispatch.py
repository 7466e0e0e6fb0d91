"""Chooses the kernel, if there is one, that computes exactly what a network would."""

from dataclasses import replace
from functools import cache, lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import as_real, is_traced, needs_gradient
from unrolled.accelerations import Inertia
from unrolled.core import Checks, Layer, Network, Outcome, is_watched
from unrolled.kernels._availability import can_compile, can_fuse, can_launch, is_for_cpu, or_none
from unrolled.kernels._tv_run import Array, TVRun
from unrolled.kernels._tv_timetable import Timetable, tables_of
from unrolled.operators import Design, FiniteDifferences
from unrolled.problems import Constrained, Described, Estimate, Problem, TVDenoising, TVRestoration
from unrolled.regularisers import ColourSpline, Filters, GatedRegulariser, Spline
from unrolled.schedules import Coefficients, Constant, Schedule
from unrolled.steps import Linearised, PlainSweeps, TVData

if TYPE_CHECKING:
    from unrolled.kernels.cpu.qp import Programs

_LONGEST_TABLE = 2**17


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
    norm, is_plain = (
        _norm(data.spacing),
        not (with_multiplier or is_watched()),
    )
    if is_plain and max_iterations < _LONGEST_TABLE and is_for_cpu(data.image):
        whole = _module("cpu.tv_whole")
        if whole.suits(data):
            tables = tables_of(prefix, tail, int(max_iterations))
            return cast(Outcome, whole.solve(data, tables, norm**2, tol, int(max_iterations)))
    if (run := _tv_run(data)) is None:
        return None
    timetable = Timetable(prefix, tail, run.level(), norm)
    return run.solve(timetable, tol, max_iterations, with_multiplier)


@lru_cache(16)
def _norm(spacing: tuple[float, ...] | None) -> float:
    differences = FiniteDifferences(2 if spacing is None else 3, spacing=spacing)
    return float(differences.norm(torch.empty(0)))


@cache
def _module(name: str) -> Any:
    return import_module(f"{__package__}.{name}")


@or_none
def solve_fused(
    problem: Problem,
    method: Layer,
    prefix: Network | None,
    start: Estimate | None,
    tol: float,
    most: int,
    checks: Checks,
) -> Outcome | None:
    """What `run_to_tolerance` gives, if a kernel has these layers and solves every sample."""
    if type(problem) is not TVDenoising or start is not None or is_watched():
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
            layer, own = (
                layers[min(k, len(layers) - 1)],
                k if k < len(layers) - 1 else k + 1 - len(layers),
            )
            c = layer.schedule(as_real(own + 1, image), problem.level)
            parts = c.step_size, c.relative_step / (c.step_size * squared_norm), c.extrapolation
            rows.append(torch.stack([as_real(x, image).expand(len(image)) for x in parts], 1))
        return torch.stack(rows, 1).detach().double().cpu().numpy()

    outcome = run.solve(timetable, tol, most, True, checks)
    x, _, z = outcome.estimate
    estimate, status = Estimate(x, D(x), z), np.full(len(x), "solved", "<U10")
    return (
        replace(outcome, estimate=estimate, status=status)
        if (outcome.measure <= tol).all()
        else None
    )


def _has_no_momentum(layer: Layer) -> bool:
    """Whether it is a plain linearised layer, whose only memory is x and the multiplier."""
    if not _is_linearised(layer) or layer.regulariser is not None or layer.units is not None:
        return False
    others = layer.schedule.rules.keys() - {"step_size", "relative_step", "extrapolation"}
    rules = {name: layer.schedule.rules[name] for name in others}
    defaults = Coefficients._field_defaults
    return all(type(x) is Constant and x.value == defaults[name] for name, x in rules.items())


class FusedSweeps(PlainSweeps):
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
    if can_launch(x, "tv", *variant):
        return _module("gpu.tv_solver").GPURun(data)
    return _module("cpu.tv_solver").CPURun(data) if can_fuse(x) else None


@or_none
def solve_tv_signals(signals: Tensor, weight: Tensor) -> Outcome | None:
    """The exact TV minimisers of signals (N, L)."""
    if not can_fuse(signals):
        return None
    from unrolled.kernels.cpu import tv_signal

    x = torch.from_numpy(np.empty(signals.shape, signals.detach().resolve_neg().numpy().dtype))
    gaps = signals.new_tensor(list(map(tv_signal.solve, signals, weight.tolist(), x)))
    return Outcome(Estimate(x), gaps, torch.ones_like(gaps, dtype=torch.long))


@or_none
def descend_lasso(
    design: Design,
    b: Tensor,
    weight: Tensor,
    positive: bool,
    start: Tensor | None,
    tol: float,
    max_iterations: int,
) -> Outcome | None:
    """Coordinate descent, which may stop short of `tol`."""
    if design.is_implicit or not can_fuse(b):
        return None
    from unrolled.kernels.cpu import lasso, working_sets

    shared = len(weight) == len(b) >= lasso.FEWEST_SAMPLES and design.shape[1] <= lasso.MOST_COLUMNS
    if shared and not (positive or design.is_sparse or start is not None):
        return lasso.descend(design.dense(), b, weight, tol, max_iterations)
    return working_sets.descend(design, b, weight, positive, start, tol, max_iterations)


@or_none
def program_solver(P: Any, A: Any, shift: float) -> "Programs | None":
    """The solver of quadratic programs with these matrices, which are on the host."""
    if not can_compile():
        return None
    from unrolled.kernels.cpu.qp import Programs

    return Programs(P, A, shift)


def run_network(network: Network, problem: Constrained) -> Tensor:
    """What `network(problem)` gives."""
    linearised = not network.checkpoint and all(map(_is_linearised, network))
    fusable = linearised and not is_traced(problem.start.x)
    answer = _fused_answer(network, problem) if fusable else None
    return network(problem) if answer is None else answer


@or_none
def _fused_answer(network: Network, problem: Constrained) -> Tensor | None:
    x = problem.start.x
    single = x.dtype == torch.float32
    gated = single and isinstance(problem, Described) and _has_gates(network)
    if gated and can_launch(x, "gate"):
        module = "gpu.gates"
    elif x.ndim != 4 or not can_fuse(x):
        return None
    elif gated:
        module = "cpu.gates"
    elif type(problem) is TVDenoising and _are_plain_and_alike(network):
        module = "cpu.tv_network"
    elif single and isinstance(problem, TVRestoration) and _have_like_filters(network):
        module = "cpu.filters"
    else:
        return None
    return _module(module).run(network, problem)


def _are_plain_and_alike(network: Network) -> bool:
    plain = all(layer.regulariser is None for layer in network)
    return plain and len({tuple(layer.schedule.rules) for layer in network}) == 1


def _have_like_filters(network: Network) -> bool:
    counts = set(map(_fusable_filters, network))
    return len(counts) == 1 and 0 not in counts and not _is_relaxed(network)


def _is_linearised(layer: Layer) -> bool:
    inertia = layer.acceleration
    plain_inertia = type(inertia) is Inertia and inertia.perturbation is None
    return type(layer.step) is Linearised and plain_inertia and type(layer.schedule) is Schedule


def _is_relaxed(network: Network) -> bool:
    """In one read, as each would synchronise a GPU."""
    rules = [
        each.schedule.rules["relaxation"] for each in network if "relaxation" in each.schedule.rules
    ]
    values = [rule.value for rule in rules if isinstance(rule, Constant)]
    return len(values) < len(rules) or bool(values and (torch.stack(values) != 1).any())


def _has_gates(network: Network) -> bool:
    gated = all(type(layer.regulariser) is GatedRegulariser for layer in network)
    return gated and not _is_relaxed(network)


def _fusable_filters(layer: Layer) -> int:
    """The layer's number of filters if the filter kernel can run it, or else 0."""
    regulariser = layer.regulariser
    if regulariser is None or regulariser.adaptive:
        return 0
    analysis, spline = regulariser.analysis, type(regulariser.shrinkage)
    if type(analysis) is not Filters or spline not in (Spline, ColourSpline):
        return 0
    return len(analysis.directions)
