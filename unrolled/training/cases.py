"""Problems that a model has posed from measurements, and the one loop that scores answers."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from unrolled.problems import Constrained
from unrolled.solver import Solution

REFERENCE_TOL = 1e-7
Item = TypeVar("Item")
Scores = dict[str, float]


@dataclass(frozen=True)
class Settings:
    """Those that every experiment of `unrolled evaluate` takes."""

    device: torch.device
    seed: int
    baselines: bool


@dataclass
class Case(ABC):
    problem: Constrained
    units: Tensor | float
    """Multiplies the problem's answer to give the model's output."""
    clean: Tensor | None
    sigma: Tensor | None = None
    risk: Callable[[], tuple[Tensor, Tensor]] | None = None
    """Gives an estimate of the squared errors that needs no clean signal, and the output."""

    metric: ClassVar[str]
    """The name of `quality`, which is in decibels."""
    higher_is_better: ClassVar[bool]
    can_start_at_data: ClassVar[bool]

    @abstractmethod
    def quality(self, output: Tensor) -> Tensor: ...

    @staticmethod
    @abstractmethod
    def scores(outputs: Sequence[Tensor], cleans: Sequence[Tensor]) -> Scores: ...

    @abstractmethod
    def solved(self) -> tuple[Constrained, Solution] | None:
        """The problem in float64 and its solution, where one can be certified quickly."""

    @abstractmethod
    def draw(self, figure: Any, output: Tensor, count: int) -> None:
        """The first `count` samples."""

    def distortion(self, answer: Tensor) -> float:
        """`quality`, signed so that less is better."""
        return self.quality(answer * self.units).item() * (-1 if self.higher_is_better else 1)

    def objective_error(self, answer: Tensor) -> Tensor | None:
        """(P − P*)/P* for each sample."""
        if self._reference is None:
            return None
        problem, optimum = self._reference
        return (problem.objective(answer.double()) - optimum) / optimum.clamp(min=1e-300)

    @cached_property
    @torch.no_grad()
    def _reference(self) -> tuple[Constrained, Tensor] | None:
        """With a certified lower bound on the optimum."""
        if (found := self.solved()) is None:
            return None
        exact, solution = found
        return exact, exact.objective(solution.x) * (1 - solution.gap)


def score(cases: Sequence[Case], answers: Sequence[Tensor], with_objective: bool) -> Scores:
    pairs = list(zip(cases, answers, strict=True))
    cleans = [case.clean for case in cases if case.clean is not None]
    scores = cases[0].scores([x * case.units for case, x in pairs], cleans) if cleans else {}
    if with_objective:
        errors = [case.objective_error(answer) for case, answer in pairs]
        if known := [error for error in errors if error is not None]:
            scores["objective_error"] = torch.cat(known).mean().item()
        else:
            values = [case.problem.objective(answer) for case, answer in pairs]
            scores["objective"] = torch.cat(values).mean().item()
    return scores


def scored(
    method: Callable[[Item], Tensor],
    items: Sequence[Item],
    judge: Callable[[list[Tensor]], Scores],
    warms_up: bool = True,
) -> dict[str, Any]:
    """What `judge` makes of the method's answers, and its mean time for an item."""
    if warms_up:
        method(items[0]).cpu()
    shown = tqdm(items, "scoring", leave=False, disable=len(items) == 1 or None)
    started = time.perf_counter()
    answers = list(map(method, shown))
    answers[-1].cpu()  # waits for a GPU
    milliseconds = 1000 * (time.perf_counter() - started) / len(items)
    return {**judge(answers), "milliseconds": milliseconds}
