"""`Solver`."""

import math
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.checks import require_count, require_positive
from unrolled._utils.tensors import is_transformed
from unrolled.compiled.answers import Answer, Call
from unrolled.compiled.batched import scored
from unrolled.compiled.direct import Direct
from unrolled.compiled.form import Array, Form
from unrolled.compiled.given import Given, form_of, given, start_rows
from unrolled.compiled.guarantee import Guarantee, guarantee_of
from unrolled.compiled.inputs import Inputs
from unrolled.compiled.matching import Template
from unrolled.compiled.networks import as_started
from unrolled.compiled.reading import Layout, read, zeros_like_x
from unrolled.compiled.runner import Runner, answer_to, runner_for
from unrolled.compiled.settings import MOST_ITERATIONS, SplittingSettings
from unrolled.core import Network, require_problem
from unrolled.errors import InputError, NotApplicableError
from unrolled.problems import Estimate, Problem
from unrolled.solver import Solution

_USUAL_TOL = 1e-6  # by which a fixed depth is judged


class Solver:
    """A family's solver, which is set up once and called many times. `compile` makes one.

    Several threads may call it at once. `save` writes it, and `load` reads it.

    Args:
        runner: Its form and its settings. These arguments are all for `compile` and `load`.
        inputs: The data that may change.
        layout: The shapes of its answers.
        tol: The tolerance, or None if only the layers run.
        network: Layers that no kernel runs.
        seen: A fingerprint of each problem that it was trained on.
        template: All of its problems but the inputs, by which it knows them quickly.
    """

    def __init__(
        self,
        runner: Runner,
        inputs: Inputs,
        layout: Layout,
        tol: float | None,
        network: Network | None,
        seen: Array,
        template: Template | None = None,
    ) -> None:
        self._runner, self._inputs, self._layout, self._tol = runner, inputs, layout, tol
        self._network, self._seen = network, seen
        self._template = template
        self._direct = (
            Direct(runner, inputs, self._call(tol)) if network is None and runner.engine else None
        )
        self._is_shadowed = bool(
            {"problems", "start", "tol", "max_iterations"} & inputs.shapes.keys()
        )

    @property
    def inputs(self) -> dict[str, tuple[int, ...]]:
        """The names of the data that may change, with the shape of one sample of each."""
        return dict(self._inputs.shapes)

    def __repr__(self) -> str:
        target = f" to {self._tol:g}" if self._tol else ""
        return f"Solver({', '.join(self._inputs.shapes)}: {', then '.join(self._stages())}{target})"

    def _stages(self) -> list[str]:
        method = self._runner.method
        layers = self._runner.layers or getattr(method, "guess", None)
        depth = len(self._network or (layers.penalties if layers else ()))
        last = (
            "ADMM"
            if isinstance(method, SplittingSettings)
            else "an active-set method"
            if method
            else "Newton's method"
        )
        return [f"{depth} layers"] * bool(depth) + [last] * bool(self._tol)

    def __reduce__(self) -> tuple[Any, ...]:
        runner = Runner(
            self._runner.form, self._runner.layers, self._runner.method, self._runner.work
        )
        return Solver, (runner, self._inputs, self._layout, self._tol, self._network, self._seen)

    def __call__(
        self,
        problems: Problem | None = None,
        *,
        start: Solution | Estimate | Any = None,
        tol: float | None = None,
        max_iterations: int = MOST_ITERATIONS,
        **inputs: Any,
    ) -> Solution:
        """Solve `problems` of the family, or those that the named `inputs` give.

        Each input has the shape in `Solver.inputs`, with any batch in front. One that all of the
        family shared may be left out. The answer is in kind: NumPy for NumPy, tensors with
        gradients for tensors, and no batch axis for none.

        `start` is an earlier `Solution`, an `Estimate`, or a guess at x. It takes the place of the
        layers, unless they are all that runs. `tol` replaces the solver's own tolerance, and
        `max_iterations` limits the layers and iterations together.
        """
        direct = self._direct
        is_usual = tol is None and max_iterations is MOST_ITERATIONS
        if direct and is_usual and problems is None:
            answer = direct.on_one(inputs, start) or (
                direct.on_one_tensor(inputs, None) if start is None else None
            )
            if answer is not None:
                return answer
        if is_transformed():
            raise NotApplicableError("torch.func and forward mode do not go through a Solver")
        if self._is_shadowed:  # an input has the name of an option
            options: dict[str, Any] = {"problems": problems, "start": start, "tol": tol}
            options["max_iterations"] = (
                None if max_iterations is MOST_ITERATIONS else max_iterations
            )
            inputs |= {
                key: options.pop(key)
                for key in self._inputs.shapes
                if key in options and options[key] is not None
            }
            problems, start, tol = map(options.get, ("problems", "start", "tol"))
            max_iterations = max_iterations if "max_iterations" in options else MOST_ITERATIONS
        if tol is not None or max_iterations is not MOST_ITERATIONS:
            require_count(max_iterations, "max_iterations")
            if tol is not None and self._tol is None:
                raise InputError(
                    "this solver was compiled with tol=None, and runs its layers alone"
                )
            require_positive(_USUAL_TOL if tol is None else tol, "tol")
        tol = self._tol if tol is None else float(tol)
        if problems is not None:
            if inputs:
                raise InputError("give either the problems or the inputs by name, not both")
            found = self._template and direct and self._template.inputs_in(problems)
            if (
                found
                and direct
                and is_usual
                and start is None
                and (answer := direct.on_one_tensor(found, problems))
            ):
                return answer
            if not found or (data := self._taken(found)) is None:
                return self._on_problems(problems, start, tol, max_iterations)
        elif self._network is not None:
            raise InputError("this solver's layers run in PyTorch, so call it with a problem")
        else:
            data = given(inputs, self._inputs, self._runner.form)
        first = None if start is None else start_rows(start, self._layout, math.prod(data.samples))
        call = self._call(tol, data.dtype, data.device, problems)
        if direct is None or data.needs_torch:
            form = form_of(data, self._inputs, self._runner.form)
            return answer_to(self._runner, form, form, first, call, max_iterations, data.samples)
        return direct.on_batch(data, first, call, max_iterations)

    def guarantee(
        self, problems: Problem, share: float = 0.99, confidence: float = 0.99
    ) -> Guarantee:
        """Bounds that hold for a `share` of such `problems`, each with this `confidence`.

        They are order statistics, so they assume only that the problems were drawn independently,
        and as later ones will be. They say nothing of any other problems. It refuses too few
        problems, and any that the solver was trained on.
        """
        form = self._read(problems)[0]
        exact = (
            runner_for(form, None, _USUAL_TOL, False, False) if self._tol is None else self._runner
        )
        return guarantee_of(partial(self, problems), exact, form, self._seen, share, confidence)

    def export_c(
        self, folder: str | PathLike[str], name: str = "solver", dtype: str = "float64"
    ) -> None:
        """Write the solver into a `folder`, as C99 with no heap and no dependency.

        Every C name begins with `name`. The `dtype` is "float64" or "float32"; in the latter it
        uses no double at all, and warns if the tolerance is out of reach.
        """
        runner = self._runner
        if self._network is not None or not runner.engine:
            cause = "its layers run in PyTorch" if self._network else "no kernel runs its cones"
            raise NotApplicableError(
                f"only a solver that runs natively can be exported, and {cause}"
            )
        from unrolled.compiled.export.folder import write_folder

        (m, n), tol = runner.form.A.shape, self._tol
        title = f"A solver for {n} unknowns and {m} rows, by {', and then '.join(self._stages())}."
        write_folder(runner, self._inputs, self._layout, tol, title, Path(folder), name, dtype)

    def _taken(self, found: dict[str, Any]) -> Given | None:
        """The inputs of a problem, which may hold them in other shapes."""
        for name, value in found.items():
            shape = self._inputs.shapes[name]
            if not isinstance(value, torch.Tensor):
                return None
            if value.ndim != len(shape) + 1:
                if shape or value.shape[1:].numel() > 1:
                    return None
                found[name] = value.reshape(-1)
        try:
            return given(found, self._inputs, self._runner.form)
        except InputError:
            return None

    def _call(self, tol: float | None, *rest: Any) -> Call:
        return Call(
            self._layout, self._runner.form.A.shape[1], tol or _USUAL_TOL, tol is None, 0, *rest
        )

    def _read(self, problem: Any) -> tuple[Form, Form]:
        require_problem(problem)
        layers = self._runner.layers
        whole = read(problem, with_start=layers is not None and "start" in vars(problem))[0]
        whole = whole if layers is None else as_started(whole, layers, problem)
        return self._runner.aligned(whole), whole

    @in_full_precision
    def _on_problems(self, problem: Any, start: Any, tol: float | None, most: int) -> Solution:
        form, whole = self._read(problem)
        like = zeros_like_x(problem)
        call, done = self._call(tol, like.dtype, like.device, problem), 0
        if self._network is not None and (start is None or tol is None):
            first, layers = getattr(start, "estimate", start), self._network[:most].to(like.device)
            with torch.set_grad_enabled(tol is None and torch.is_grad_enabled()):
                estimate, done = layers.run(problem, first).estimate, len(layers)
            x, z = problem.answer(estimate).double(), problem.complete(estimate)[2].double()
            if tol is None or done == most:
                in_order = z.flatten(1)[:, self._layout.rows.ravel().argsort()]
                rows = scored(whole, x.flatten(1), in_order, done)
                return Answer.of(
                    rows, call, whole.constant[:, 0], self._runner.completed(form, rows, tol, done)
                )
            start = Estimate(x.nan_to_num(0, 0, 0), None, z.nan_to_num(0, 0, 0))
        first = None if start is None else start_rows(start, self._layout, form.samples)
        return answer_to(
            self._runner,
            form,
            whole,
            first,
            call._replace(layers=done),
            most - done,
            (form.samples,),
        )
