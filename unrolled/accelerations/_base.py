"""The state of an iteration, and the acceleration interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from unrolled._utils.tensors import Point
from unrolled.problems import Estimate, Problem
from unrolled.schedules import Coefficients
from unrolled.steps import Step


class State(NamedTuple):
    """All that one iteration hands to the next. A point is a tuple of batched tensors.

    Args:
        current: The iterate.
        memory: What the acceleration keeps of the past.
        k: The number of the next iteration since the last restart: 0-d, or one for each sample.
        query: Where the step was last applied.
        image: What it returned there.
        estimate: The solution that it found there, before any relaxation.
    """

    current: Point
    memory: tuple[Point, ...]
    k: Tensor
    query: Point
    image: Point
    estimate: Estimate

    def advanced(
        self,
        current: Point,
        memory: tuple[Point, ...],
        query: Point,
        image: Point,
        estimate: Estimate,
    ) -> "State":
        """The next state, with these `current`, `memory`, `query`, `image` and `estimate`."""
        return State(current, memory, self.k + 1, query, image, estimate)


class BoundStep(NamedTuple):
    """A step with its problem and coefficients filled in, as an acceleration receives it.

    Args:
        step: The step.
        problem: The problem that it works on.
        coefficients: Those of this iteration.
    """

    step: Step
    problem: Problem
    coefficients: Coefficients

    def apply(self, point: Point) -> tuple[Point, Estimate]:
        """The image of `point`, and the solution that the step found on the way."""
        return self.step(self.problem, point, self.coefficients)

    def norm(self, point: Point) -> Tensor:
        """The size of `point`, in the norm in which the step is firmly non-expansive."""
        return self.step.norm(self.problem, point, self.coefficients)


class Acceleration(ABC):
    """Chooses where to apply a step T, and what to make of the result.

    Subclass it for a new kind of momentum, which then works with every step. It holds no state:
    what it remembers travels in the `State`.
    """

    @abstractmethod
    def remember(self, point: Point) -> tuple[Point, ...]:
        """The memory of an iteration that starts, or restarts, at rest at `point`."""

    @abstractmethod
    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        """The state after one iteration of `step` from `state`, with the coefficients `c`."""
