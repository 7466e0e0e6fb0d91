"""The step interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from unrolled._utils.tensors import Point, norm
from unrolled.errors import NotApplicableError
from unrolled.problems import Constrained, Estimate, Problem
from unrolled.schedules import Coefficients

Perturbation = Callable[[Tensor], Tensor]
"""The error at iteration k, which broadcasts to the iterate."""


class Step(ABC):
    """A map T on points, whose fixed points solve the problem.

    Subclass it for a new splitting, which then gets every acceleration, the solver and training. It
    holds no state.
    """

    finds_its_prior = False
    """Whether it estimates the noise and the signal's distribution itself, with no weight."""

    @abstractmethod
    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        """The point that stands for `estimate`, given the first coefficients `c`.

        It raises `NotApplicableError` if the step does not suit `problem`.
        """

    @abstractmethod
    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        """The image of `point` under the coefficients `c`, and an estimate for `problem`."""

    def norm(self, problem: Problem, point: Point, c: Coefficients) -> Tensor:
        """The size of `point`, in the norm that suits `problem` and the coefficients `c`.

        The step is firmly non-expansive in that norm.
        """
        return norm(*point)

    def coordinates(self, problem: Problem, point: Point, c: Coefficients) -> Point:
        """A linear image of `point`, no larger than it, whose parts all have one unit.

        `Anderson` compares residuals on `problem` there, under the coefficients `c`.
        """
        return point

    def penalty_exponent(self, problem: Problem) -> int:
        """1 if `step_size` is a penalty on `problem`, −1 if it is the inverse of one, or else 0.

        With it, `fit` can make the step follow the units of the data.
        """
        return 0


def constrained(problem: Problem, method: str) -> Constrained:
    if not isinstance(problem, Constrained):
        raise NotApplicableError(
            f"{method} needs a problem min f(x) + g(y) under a linear constraint, "
            f"not {type(problem).__name__}"
        )
    return problem
