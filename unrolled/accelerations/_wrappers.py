"""Accelerations that wrap another."""

from typing import Literal

import torch
from torch import Tensor

from unrolled._utils.checks import require_count
from unrolled._utils.tensors import Point, choose, lerp, subtract
from unrolled.accelerations._base import Acceleration, BoundStep, State
from unrolled.errors import InputError
from unrolled.problems import Estimate
from unrolled.schedules import Coefficients

RestartRule = int | Literal["residual", "speed"]

# Speed always falls just after a start from rest. Su, Boyd and Candès wait this long too.
_FEWEST_STEPS_FOR_SPEED = 10


class Restart(Acceleration):
    """Begin again at rest from the step's last result, deciding for each sample on its own.

    Choose it when the problem is strongly monotone, where it turns a rate of 1/k into a linear one.
    `Layer.restarted` applies it.

    Args:
        inner: The acceleration to restart.
        when: A number of iterations (Kim 2021, §5), "residual" for a rise in the fixed-point
            residual (Kim's footnote 3), or "speed" for a fall in speed (Attouch 2018, Annex 5).
    """

    def __init__(self, inner: Acceleration, when: RestartRule) -> None:
        if not isinstance(when, str):
            require_count(when, "the restart interval")
        elif when not in ("residual", "speed"):
            raise InputError(f"restart must be a number, 'residual' or 'speed', not {when!r}")
        self.inner, self.when = inner, when

    def remember(self, point: Point) -> tuple[Point, ...]:
        return (*self.inner.remember(point), (point[0].real.new_zeros(point[0].shape[0]),))

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        (last,) = state.memory[-1]
        new = self.inner(step, state._replace(memory=state.memory[:-1]), c)
        with torch.no_grad():
            if self.when == "residual":
                measure = step.norm(subtract(new.image, new.query))
                restart = (measure > last) & (state.k > 1)
            elif self.when == "speed":
                measure = step.norm(subtract(new.image, state.image))
                restart = (measure < last) & (state.k >= _FEWEST_STEPS_FOR_SPEED)
            else:
                measure, restart = last, (state.k >= int(self.when)).expand_as(last)
        pairs = zip(self.inner.remember(new.image), new.memory, strict=True)
        return new._replace(
            current=_choose(restart, new.image, new.current),
            memory=(*(_choose(restart, *pair) for pair in pairs), (measure,)),
            k=torch.where(restart, 1, new.k),
        )


class Averaged(Acceleration):
    """Report the weighted mean of the estimates so far. The iterates are unchanged.

        estimate = Σₖ wₖ·estimateₖ / Σₖ wₖ,   w = average_weight

    Choose it for a method whose guarantee holds only for that mean.

    Args:
        inner: The acceleration that moves the iterates.
    """

    def __init__(self, inner: Acceleration) -> None:
        self.inner = inner

    def remember(self, point: Point) -> tuple[Point, ...]:
        return (*self.inner.remember(point), (point[0].real.new_zeros(point[0].shape[0]),))

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        weights = state.memory[-1][0] + c.average_weight
        new = self.inner(step, state._replace(memory=state.memory[:-1]), c)
        share = c.average_weight / weights

        def mean(old: Tensor | None, latest: Tensor | None) -> Tensor | None:
            return latest if old is None or latest is None else lerp((old,), (latest,), share)[0]

        average = Estimate._make(map(mean, state.estimate, new.estimate))
        return new._replace(memory=(*new.memory, (weights,)), estimate=average)


def _choose(condition: Tensor, chosen: Point, otherwise: Point) -> Point:
    return tuple(choose(condition, a, b) for a, b in zip(chosen, otherwise, strict=True))
