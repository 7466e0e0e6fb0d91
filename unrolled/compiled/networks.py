"""A network's layers as plain numbers, and those numbers as the library's layers again."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.caches import one_run
from unrolled._utils.tensors import as_array, as_real, epsilon
from unrolled.accelerations import Anderson, BoundStep, Inertia, Kim, State
from unrolled.compiled.form import Form
from unrolled.compiled.reading import Layout, in_double
from unrolled.compiled.rows import RowFunction
from unrolled.compiled.settings import Layers
from unrolled.core import Network, planned
from unrolled.errors import NotApplicableError
from unrolled.functions import Quadratic, quadratic_forms
from unrolled.operators import Dense
from unrolled.problems import Constrained, View
from unrolled.schedules import Coefficients
from unrolled.steps import ADMM, ProximalADMM


@torch.no_grad()
def layers_of(network: Network, problem: Constrained, form: Form, layout: Layout) -> Layers:
    """It raises `NotApplicableError`, with the reason, for layers that no kernel runs."""
    first, rounding = network[0], epsilon(problem.start.x)
    _require_plain(network, problem, form)
    with one_run():
        tables = planned(list(network), in_double(problem))
    if tables is None:
        raise NotApplicableError("its layers have schedules of different kinds")
    depth, m = len(network), form.A.shape[0]

    def table(name: str) -> Any:
        values = as_real(getattr(tables, name), form.q)
        values = values.expand(depth, 1)[..., None] if values.ndim < 2 else torch.atleast_3d(values)
        if not torch.allclose(values, values[:, :1], 1e-10, 0):
            raise NotApplicableError(f"its {name} differs from sample to sample")
        return np.broadcast_to(as_array(values[:, 0]), (depth, values.shape[2]))

    penalties = np.broadcast_to(table("step_size"), (depth, m))[:, layout.rows.ravel().argsort()]
    own = {name: table(name)[:, 0].copy() for name in Layers._fields[1:7]}
    kind = type(first.acceleration)
    own["inertia"] = np.roll(own["inertia"], -1 if kind is Inertia else 0) * (kind is not Anderson)
    own["correction"] *= kind is Kim
    own["relaxation"] **= kind is not Kim
    is_computed = "start" not in vars(problem)
    return Layers(
        penalties,
        **own,
        is_proximal=type(first.step) is ProximalADMM,
        window=getattr(first.acceleration, "memory", 0),
        ridge=rounding**0.6,
        starts_freely=is_computed and _starts_freely(problem),
    )


def _starts_freely(program: Any) -> bool:
    """A program's start is its unconstrained minimum, or zero."""
    probe = program.select_samples(torch.zeros(1, dtype=torch.long, device=program.f.q.device))
    probe.f.q = torch.ones_like(probe.f.q)
    return bool(probe.start.x.any())


def _require_plain(network: Network, problem: Constrained, form: Form) -> None:
    first, kind = network[0], type(problem)
    if type(first.step) not in (ADMM, ProximalADMM):
        raise NotApplicableError(f"its step is {type(first.step).__name__}")
    for layer in network:
        own = layer.acceleration
        is_plain = not (getattr(own, "safeguard", False) or getattr(own, "perturbation", None))
        if (
            type(own) not in (Inertia, Kim, Anderson)
            or not is_plain
            or vars(own) != vars(first.acceleration)
        ):
            raise NotApplicableError(f"its acceleration is {type(own).__name__}, in this setting")
        if layer.regulariser is not None:
            raise NotApplicableError("it has a regulariser of its own")
    if any(getattr(part, "levels", None) for part in network.modules()):
        raise NotApplicableError("its coefficients depend on each problem's level")
    if first.units is not None and not form.P.values.any():
        raise NotApplicableError("with a linear f, its penalty differs from sample to sample")
    if form.is_by_sample or not form.is_native:
        raise NotApplicableError(
            "the matrices differ by sample" if form.is_native else "of the cones"
        )
    is_usual = (kind.minimise_x, kind.minimise_y) == (
        Constrained.minimise_x,
        Constrained.minimise_y,
    )
    if type(network) is not Network or not is_usual or quadratic_forms(problem.f) is None:
        raise NotApplicableError("a subclass has changed what its layers do")


def as_started(form: Form, layers: Layers, problem: Constrained) -> Form:
    """With the start that the layers take from `problem`, where the kernel cannot find it."""
    none = form.q[:1, :0]
    if "start" not in vars(problem):
        return form._replace(x0=none, y0=none)
    if not layers.is_proximal:  # its point holds Ax; with no y it starts from zero
        return form._replace(x0=none if problem.start.y is None else form.x0, y0=none)
    return form


def run_layers(
    form: Form, layers: Layers, start: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate (x, y, z), by the library's own steps, on any device and with gradients."""
    count, (m, n), g = form.samples, form.A.shape, RowFunction(form)
    f, A = Quadratic(form.P.dense().squeeze(0), form.q), Dense(form.A.dense().squeeze(0))
    x, z = start or (
        form.x0 if form.x0.shape[1] else form.q.new_zeros(1, n),
        form.q.new_zeros(1, m),
    )
    if layers.starts_freely and start is None:
        x = -torch.linalg.solve(f.root.square.matrix, form.q.T).T
    x, z = x.expand(count, n), z.expand(count, m)
    y = form.y0.expand(count, m) if form.y0.shape[1] and start is None else g.project(A(x))
    step, point = (ProximalADMM(), (x, y, z)) if layers.is_proximal else (ADMM(), (x, z))
    problem = View(f, g, None)  # type: ignore[arg-type]
    problem.A, problem.answers_with_y = A, form.answers_with_y
    # Kim's recurrence holds the others' too, once the relaxation is part of the step.
    acceleration = Anderson(layers.window, safeguard=False) if layers.window else Kim()
    k = form.q.new_ones(())
    state = State(point, acceleration.remember(point), k, point, point, None)  # type: ignore[arg-type]
    with one_run():
        for penalties, *rest in zip(*layers[:7], strict=True):
            numbers = dict(zip(Layers._fields[1:7], map(float, rest), strict=True))
            c = Coefficients(k, step_size=torch.tensor(penalties)[None].to(k), **numbers)  # type: ignore[arg-type]
            posed = problem.with_weight(c.weight)
            bound = BoundStep(step, posed, c) if layers.window else _Relaxed(step, posed, c)
            state = acceleration(bound, state, c)
    return state.estimate  # type: ignore[return-value]


class _Relaxed(BoundStep):
    def apply(self, point: Any) -> Any:
        image, estimate = super().apply(point)
        share = self.coefficients.relaxation
        return tuple(a + share * (b - a) for a, b in zip(point, image, strict=True)), estimate
