"""Classical methods at a model's depth, tuned on validation data for the model's own goal."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unrolled import algorithms
from unrolled.core import Network
from unrolled.problems import Constrained, Estimate
from unrolled.schedules import Constant
from unrolled.training.cases import Case
from unrolled.training.tuning import search

# The coarse grids, from whose best point Nelder and Mead's method goes on.
_GRIDS = {
    "step_size": (0.01, 0.05, 0.25, 1.0, 4.0),
    "relaxation": (1.7,),
    "weight": (0.03, 0.15, 0.6, 2.5, 10.0),
}
_EVALUATIONS_PER_SETTING = 20
_METHODS = {
    "ADMM": ("admm", ("step_size",)),
    "over-relaxed ADMM": ("relaxed_admm", ("step_size", "relaxation")),
    "VAMP": ("vamp", ("relaxation",)),
    "ISTA": ("ista", ()),
    "FISTA": ("fista", ()),
}
ADMM_BASELINES = ("ADMM", "over-relaxed ADMM")


@dataclass(frozen=True)
class Baseline:
    method: str
    depth: int
    settings: dict[str, float]
    """The method's arguments, and under "weight" a factor on the problem's weight."""
    warm: bool = False
    """Whether y starts at the data rather than at zero."""

    def __call__(self, problem: Constrained) -> Tensor:
        *_, answer = self.outputs(problem)
        return answer

    def outputs(self, problem: Constrained) -> Iterator[Tensor]:
        arguments = dict(self.settings)
        factor = arguments.pop("weight", None)
        layer = getattr(algorithms, _METHODS[self.method][0])(**arguments)
        if factor is not None:
            layer.schedule.rules["weight"] = Constant(factor)
        x = problem.start.x
        network = Network([layer.to(x.device)] * self.depth)
        states = network.states(problem, Estimate(x, problem.left(x)) if self.warm else None)
        return (problem.answer(state.estimate) for state in states)

    def __str__(self) -> str:
        words = {"step_size": "penalty ", "relaxation": "relaxation ", "weight": "weight ×"}
        parts = [f"{words[name]}{value:.3g}" for name, value in self.settings.items()]
        return ", ".join(parts + ["warm start"] * self.warm)


@torch.no_grad()
def tuned_on_cases(
    method: str, depth: int, cases: Sequence[Case], minimise_objective: bool
) -> Baseline:
    """To match clean signals, rather than to minimise the objective, the weight is tuned too."""
    has_weight = not minimise_objective and method != "VAMP"
    names = _METHODS[method][1] + ("weight",) * has_weight
    grids = _GRIDS | ({"relaxation": (0.8, 1.0)} if method == "VAMP" else {})
    if not names:
        return Baseline(method, depth, {})

    def baseline(point: Sequence[float], warm: bool) -> Baseline:
        settings = {
            name: math.exp(np.clip(value, -12, 12))
            for name, value in zip(names, point, strict=True)
        }
        if "relaxation" in settings:
            settings["relaxation"] = min(settings["relaxation"], 1.999)
        return Baseline(method, depth, settings, warm)

    def loss(point: Sequence[float], warm: bool) -> float:
        run = baseline(point, warm)
        if not minimise_objective:
            return float(np.mean([case.distortion(run(case.problem)) for case in cases]))
        values = torch.cat([case.problem.objective(run(case.problem)).double() for case in cases])
        return values.clamp(min=1e-300).log().mean().item()

    results = []
    for warm in (False, True) if cases[0].can_start_at_data else (False,):
        grid = np.log(list(itertools.product(*(grids[name] for name in names))))
        sides = [-0.15 if name == "relaxation" else 0.6 for name in names]
        most = _EVALUATIONS_PER_SETTING * len(names)
        least, point = search(partial(loss, warm=warm), grid, sides, most, 0.02, math.inf)
        results.append((least, baseline(point, warm)))
    return min(results, key=lambda result: result[0])[1]
