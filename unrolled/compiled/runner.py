"""Solves a form by the quickest way that its tensors and this machine allow."""

import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._native.availability import cpu_kernel
from unrolled._utils.ambient import in_full_precision
from unrolled._utils.tensors import as_array, needs_gradient
from unrolled.compiled.answers import Answer, Call
from unrolled.compiled.batched import run_batched, scored
from unrolled.compiled.finishing import differentiable, finished, require_sound
from unrolled.compiled.form import EXAMPLES, SCORES, Array, Form
from unrolled.compiled.networks import run_layers
from unrolled.compiled.settings import Layers, Method, SplittingSettings
from unrolled.errors import ConvergenceWarning, DivergenceError, InputError


class Runner:
    """A family's form, with what was learned for it. With no `method` only the layers run."""

    def __init__(
        self, form: Form, layers: Layers | None, method: Method | None, work: float
    ) -> None:
        self.form, self.layers, self.method, self.work = form, layers, method, work

    @cached_property
    def kernels(self) -> Any:
        """The module of the engine; None if no kernel can run."""
        has_work = self.form.is_native and (self.layers or self.method)
        return cpu_kernel("unrolled.compiled.engine") if has_work else None

    @cached_property
    def engine(self) -> Any:
        return self.kernels and self.kernels.Engine(self.form, self.layers, self.method, self.work)

    def aligned(self, form: Form) -> Form:
        """`form` with its matrices on the family's patterns. It must be one of the family."""
        own = self.form
        if form.A.shape != own.A.shape:
            sizes = "{1} unknowns and {0} rows"
            known, other = sizes.format(*own.A.shape), sizes.format(*form.A.shape)
            raise InputError(f"this solver is for {known}, not {other}")
        is_bent = form.slopes[:, 2 * own.A.shape[0] :].any() and not isinstance(
            self.method, SplittingSettings | None
        )
        if (form.blocks, form.slopes.shape[1], form.answers_with_y) != (
            own.blocks,
            own.slopes.shape[1],
            own.answers_with_y,
        ) or is_bent:
            raise InputError("this problem's g is of another kind than the solver was compiled for")
        matrices = {}
        for name in "PA":
            kept, new = getattr(own, name), getattr(form, name)
            if len(kept.values) > 1:
                matrices[name] = kept._replace(values=new.on_pattern_of(kept, name))
            elif not _is_near(new, kept):
                raise InputError(
                    f"{name} is not the matrix that this solver was compiled for. If it changes, "
                    "compile a family in which it has a batch axis"
                )
            else:
                matrices[name] = kept._replace(values=kept.values.to(form.q.device))
        return form._replace(**matrices)

    def __call__(
        self,
        form: Form,
        start: Array | None,
        tol: float | None,
        most: int,
        whole: Form | None = None,
    ) -> tuple[Tensor, Array | None]:
        """Rows and statuses. `whole` is the form before it was aligned, for its gradients."""
        n, whole = form.A.shape[1], whole or form
        pair = (
            None
            if start is None
            else torch.tensor(start[:, :-SCORES]).to(form.q).split([n, form.A.shape[0]], 1)
        )
        if tol is None and needs_gradient(*whole.fields().values()):
            assert self.layers is not None
            x, y, z = run_layers(whole, self.layers, pair)
            x = whole.A.transposed().times(y) if form.answers_with_y else x
            return scored(whole, x, z, len(self.layers.penalties)), None
        fixed = form.detached()
        if fixed.q.is_cpu and self.engine:
            data, first = self.kernels.data_of(fixed), self.kernels.COLD if start is None else start
            rows = self.engine(
                data, form.samples, first, tol or 0.0, self.engine.first_limit(first, most)
            )[0]
            rows = self.resumed(data, rows, first, tol, most)
        else:
            require_sound(fixed)
            rows = (
                run_batched(fixed, self.layers, self.method, pair, tol or 0.0, most)
                if self.layers or self.method
                else _unsolved(fixed, pair)
            )
        status = self.completed(fixed, rows, tol, most)
        if tol is None:
            return rows, status
        is_quick = fixed.q.is_cpu and self.engine and isinstance(self.method, SplittingSettings)
        quick = is_quick and (self.method.penalties, partial(self.engine.adjoint, tol=tol))  # type: ignore[union-attr]
        return differentiable(whole, rows, tol, quick or None), status

    def quietly(self, form: Form, tol: float | None, most: int) -> Tensor:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return self(form, None, tol, most)[0]

    def resumed(
        self, data: list[Array], out: Array, start: Array, tol: float | None, most: int
    ) -> Tensor:
        """The engine's rows, taken as far as it goes, and with the layers counted."""
        if tol is not None:
            layers = self.engine.layers_before(start, most)
            self.engine.resume(data, out, tol, most - layers)
            out[:, -2] += layers
        return torch.from_numpy(out)

    def completed(self, form: Form, rows: Tensor, tol: float | None, most: int) -> Array | None:
        if tol is not None:
            return finished(form, rows, tol, most)
        if not np.isfinite(as_array(rows[:, -SCORES])).all():
            require_sound(form)
            raise DivergenceError("the layers overflowed on these data")
        return None


def _unsolved(form: Form, start: Any) -> Tensor:
    if start is not None:
        return scored(form, start[0], start[1], 0)
    rows = form.q.new_zeros(form.samples, sum(form.A.shape) + SCORES)
    rows[:, -SCORES] = torch.inf
    return rows


def _is_near(new: Any, kept: Any) -> bool:
    """To the rounding of two ways to find one matrix."""
    try:
        values = new.on_pattern_of(kept, "").detach().cpu()
    except InputError:
        return False
    return bool(
        torch.isclose(
            values,
            kept.values,
            1e-12,
            1e-14 * kept.values.abs().sum().item() / max(len(kept.rows), 1),
        ).all()
    )


def runner_for(
    form: Form,
    layers: Layers | None,
    tol: float | None,
    learn: bool,
    progress: bool,
    effort: float = 1.0,
) -> Runner:
    form, method = form.detached().to("cpu"), None
    work = (
        4.0 * (len(form.P.rows) + len(form.A.rows) + 500) * len(layers.penalties if layers else "")
    )
    if tol is not None and form.is_native and (search := cpu_kernel("unrolled.compiled.search")):
        method, own = search.choose(form, layers, tol, learn, progress, effort)
        work += own
    kept = form.some(torch.arange(min(form.samples, EXAMPLES)))
    return Runner(
        kept.with_fields({key: x.clone() for key, x in kept.fields().items()}, kept.samples),
        layers,
        method,
        work,
    )


@in_full_precision
def answer_to(
    runner: Runner,
    form: Form,
    whole: Form,
    start: Array | None,
    call: Call,
    most: int,
    samples: tuple[int, ...],
) -> Answer:
    rows, status = runner(form, start, None if call.is_fixed else call.tol, most, whole)
    parts: Any = (
        rows.reshape(*samples, -1),
        form.constant[:, 0].expand(form.samples).reshape(samples),
    )
    own, constant = map(as_array, parts) if call.device is None else parts
    return Answer.of(own, call, constant, None if status is None else status.reshape(samples))
