"""Rows of numbers as a `Solution`, in the kind of array that the caller gave."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.compiled.form import SCORES, Array
from unrolled.compiled.reading import Layout
from unrolled.problems import Estimate
from unrolled.solver import Solution


class Call(NamedTuple):
    """What an answer needs to know beside its rows."""

    layout: Layout
    n: int
    tol: float
    is_fixed: bool
    """Whether only the layers run."""
    layers: int
    """Iterations that the rows do not count."""
    dtype: Any = None
    """A tensor's or an array's, if the answer is not to be a NumPy array of float64."""
    device: Any = None
    problem: Any = None


class Answer(Solution):
    """Each field but x is made when it is first read, as that costs more than a small solve.

    It has `rows`, with the batch's own shape in front, `call`, and the objective's `constant`.
    """

    rows: Any
    call: Call
    constant: Any

    @staticmethod
    def of(rows: Any, call: Call, constant: Any, status: Array | None = None) -> "Answer":
        answer = object.__new__(Answer)
        x = rows[..., : call.n]
        if len(call.layout.shape) != 1:
            x = x.reshape(*rows.shape[:-1], *call.layout.shape)
        vars(answer).update(x=_in_kind(x, call), rows=rows, call=call, constant=constant)
        if status is not None:
            vars(answer)["status"] = status
        return answer

    def _score(self, place: int) -> Any:
        score = self.rows[..., place - SCORES]
        return score.detach() if isinstance(score, Tensor) and place != 1 else score

    def _taken(self, first: int, places: Array) -> Any:
        at = np.asarray(first + places.clip(min=0))
        taken = self.rows[..., torch.from_numpy(at) if isinstance(self.rows, Tensor) else at]
        if (places < 0).any():
            taken = taken * (
                torch.tensor(places >= 0).to(taken) if isinstance(taken, Tensor) else places >= 0
            )
        return _in_kind(taken, self.call)

    @cached_property
    def residual(self) -> Any:
        return _in_kind(self._score(0), self.call)

    @cached_property
    def converged(self) -> Any:
        return _in_kind(self._score(0) <= self.call.tol, self.call, False)

    @cached_property
    def status(self) -> Any:
        is_solved = torch.as_tensor(self._score(0) <= self.call.tol).cpu().numpy()
        return np.where(is_solved, "solved", "stopped")

    @cached_property
    def iterations(self) -> Any:
        counts = self._score(2) + self.call.layers
        return _in_kind(
            counts.long() if isinstance(counts, Tensor) else counts.astype(int), self.call, False
        )

    @cached_property
    def objective(self) -> Any:
        constant = self.constant() if callable(self.constant) else self.constant
        return _in_kind(self.call.layout.sign * (self._score(1) + constant), self.call)

    @cached_property
    def dual(self) -> Any:
        return self._taken(self.call.n, self.call.layout.rows)

    @cached_property
    def estimate(self) -> Estimate:
        problem = self.call.problem
        if problem is None:
            return Estimate(self.x, None, self.dual)
        y = self.x if problem.answers_with_y else problem.left(self.x)
        return Estimate(self.x, y if problem.g.finite else problem.g.prox(y, 1e-30), self.dual)

    @cached_property
    def gap(self) -> Any:
        if self.call.problem is not None and self.call.problem.has_gap:
            with torch.no_grad():
                return self.call.problem.gap(self.estimate)
        return _in_kind(np.full(self.rows.shape[:-1], np.inf), self.call)

    @cached_property
    def variables(self) -> Any:
        named = self.call.layout.variables
        return named and {name: self._taken(0, places) for name, places in named.items()}


def _in_kind(value: Any, call: Call, is_real: bool = True) -> Any:
    if call.dtype is None:
        return value
    if call.device is None:
        return value.astype(call.dtype) if is_real else value
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.asarray(value))
    dtype = call.dtype if is_real else tensor.dtype
    return (
        tensor
        if dtype is tensor.dtype and call.device == tensor.device
        else tensor.to(call.device, dtype)
    )
