"""The state of an iteration, and the acceleration interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from unrolled._utils.tensors import Point
from unrolled.problems import Estimate, Problem
from unrolled.schedules import Coefficients
from unrolled.steps import Step


class State(NamedTuple):
    """All that one iteration hands to the next."""

    current: Point
    """The iterate."""
    memory: tuple[Point, ...]
    """What the acceleration keeps of the past."""
    k: Tensor
    """The number of the next iteration since the last restart: 0-d, or one per sample."""
    query: Point
    """Where the step was last applied."""
    image: Point
    """What it returned there."""
    estimate: Estimate
    """The solution that it found there, before any relaxation."""

    def advanced(
        self,
        current: Point,
        memory: tuple[Point, ...],
        query: Point,
        image: Point,
        estimate: Estimate,
    ) -> "State":
        return State(current, memory, self.k + 1, query, image, estimate)


class BoundStep(NamedTuple):
    """A step with its problem and coefficients filled in: a map on points."""

    step: Step
    problem: Problem
    coefficients: Coefficients

    def apply(self, point: Point) -> tuple[Point, Estimate]:
        return self.step(self.problem, point, self.coefficients)

    def norm(self, point: Point) -> Tensor:
        return self.step.norm(self.problem, point, self.coefficients)


class Acceleration(ABC):
    """Chooses where to apply a step, and what to make of the result. It holds no state."""

    @abstractmethod
    def remember(self, point: Point) -> tuple[Point, ...]:
        """The memory of an iteration that starts, or restarts, at rest at `point`."""

    @abstractmethod
    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        """One iteration."""
