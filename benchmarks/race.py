"""How long a peer takes to reach a given true error, at its best setting."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from peers import Settings, Solver
from torch import Tensor

LONGEST_RUN = 15.0
_NEAR = 1.1


class Trial(NamedTuple):
    count: int
    seconds: float
    error: float


@dataclass
class Runner:
    solver: Solver
    error_of: Callable[[Tensor], float]
    trials: list[Trial] = field(default_factory=list)

    def run(self, count: int) -> Trial:
        started = time.perf_counter()
        answer = self.solver(count)
        elapsed = time.perf_counter() - started
        self.trials.append(Trial(count, elapsed, max(self.error_of(answer), 1e-16)))
        return self.trials[-1]

    def reach(self, target: float, limit: float = LONGEST_RUN) -> Trial:
        """The first run within 10% of the target, or the longest tried if that takes too long."""
        while True:
            short = max((t for t in self.trials if t.error > _NEAR * target), default=None)
            there = min((t for t in self.trials if t.error <= _NEAR * target), default=None)
            if there and (there.error >= target or there.count <= _NEAR * (short or (0,))[0] + 1):
                return there
            if short and not there and (short.seconds > 0.7 * limit or len(self.trials) > 12):
                return short
            self.run(self._next_count(short, there, target, limit))

    def _next_count(
        self, short: Trial | None, there: Trial | None, target: float, limit: float
    ) -> int:
        if short is None:
            return 4 if there is None else there.count // 2
        other = there or max((t for t in self.trials if t.count < short.count), default=None)
        slope = (
            math.log(short.error / other.error) / math.log(other.count / short.count)
            if other
            else 1
        )
        factor = (short.error / (1.04 * target)) ** (1 / max(slope, 0.5))
        count = max(short.count + 1, round(short.count * min(factor, 6, limit / short.seconds)))
        return min(count, there.count - 1) if there else count


def fastest(settings: Settings, error_of: Callable[[Tensor], float], target: float) -> str:
    if len(settings) == 1:
        return next(iter(settings))
    best, limit = "", LONGEST_RUN
    for name, solver in settings.items():
        trial = Runner(solver, error_of).reach(target, 1.5 * limit)
        if not best or (trial.error <= _NEAR * target and trial.seconds < limit):
            best, limit = name, trial.seconds if trial.error <= _NEAR * target else limit
    return best


def reached(trial: Trial, target: float) -> bool:
    return trial.error <= _NEAR * target
