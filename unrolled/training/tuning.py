"""Errors on a family of problems, and the constant settings that make them least."""

import copy
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from unrolled import algorithms
from unrolled.core import Layer, Network
from unrolled.errors import InputError, NotApplicableError, TheoremWarning
from unrolled.problems import Constrained, FiniteSum, unit_penalty
from unrolled.schedules import Constant, Own, is_factor, range_of
from unrolled.training.cases import Scores
from unrolled.training.families import ProblemBatch
from unrolled.training.sharing import shared

_DECADES = np.arange(-5, 5.5, 0.5).tolist()
_RELAXATIONS = (1.0, 1.7)
_EVALUATIONS = 50
_MOST_BATCHES, _MOST_SAMPLES = 16, 256
_QUANTILES = {"median_distance": 0.5, "p95_distance": 0.95, "worst_distance": 1.0}


@torch.no_grad()
def scores_by_layer(network: Network, batches: Sequence[ProblemBatch]) -> list[Scores]:
    """Of ‖x − x*‖/‖x*‖ over the problems, and the worst violation of a constraint."""
    scores = []
    for answers in zip(*(network.outputs(batch.problem) for batch in batches), strict=True):
        pairs = list(zip(batches, answers, strict=True))
        errors = torch.cat([batch.distances(x) for batch, x in pairs]).double()
        errors = errors.nan_to_num(math.inf, math.inf)
        own = {"distance": _mean(errors, "distance")}
        own |= {
            key: errors.quantile(at, interpolation="higher").item()
            for key, at in _QUANTILES.items()
        }
        if misses := [miss for batch, x in pairs if (miss := batch.violations(x)) is not None]:
            own["violation"] = torch.cat(misses).max().item()
        scores.append(own)
    return scores


def in_words(scores: Scores) -> str:
    text = "median {:.1e}, 95th percentile {:.1e}, worst {:.1e}".format(
        *map(scores.get, _QUANTILES)
    )
    return text + (f"; worst violation {scores['violation']:.1e}" if "violation" in scores else "")


@torch.no_grad()
def error(network: Network, batches: Sequence[ProblemBatch], loss: str = "rms_distance") -> float:
    answers = [x.problem.answer(network.run(x.problem).estimate) for x in batches]
    return _mean(torch.cat(list(map(ProblemBatch.distances, batches, answers))).double(), loss)


def _mean(errors: Tensor, loss: str) -> float:
    mean = errors.log().mean().exp() if loss == "distance" else errors.square().mean().sqrt()
    return mean.nan_to_num(math.inf, math.inf).item()


def few(batches: Sequence[ProblemBatch], most: int = _MOST_SAMPLES) -> list[ProblemBatch]:
    """Enough of them to choose a constant on."""
    chosen: list[ProblemBatch] = []
    for batch in batches[:_MOST_BATCHES]:
        chosen.append(batch if len(batch.counted) <= most else batch.part(torch.arange(most)))
        if (most := most - len(batch.counted)) <= 0:
            break
    return chosen


def search(
    loss: Callable[[Any], float],
    grid: Iterable[Sequence[float]],
    sides: Sequence[float],
    evaluations: int,
    point_tol: float,
    loss_tol: float,
) -> tuple[float, Sequence[float]]:
    """The least loss and its point: a grid's best, and from there Nelder and Mead's method."""
    first = np.array(min(grid, key=loss))
    simplex = np.vstack([first, first + np.diag(sides)])
    options = {
        "initial_simplex": simplex,
        "maxfev": evaluations,
        "xatol": point_tol,
        "fatol": loss_tol,
    }
    found = minimize(loss, first, method="Nelder-Mead", options=options)
    return found.fun, found.x


def tuned(
    algorithm: Callable[..., Layer] | Layer,
    batches: Sequence[ProblemBatch],
    depth: int,
    loss: str = "rms_distance",
) -> Network:
    """The step size is searched over ten decades about the problems' own scale."""
    batches, problem = few(batches), batches[0].problem
    make, first = _settings_of(algorithm)
    if "step_size" in first and isinstance(problem, Constrained | FiniteSum):
        exponent = make({}).step.penalty_exponent(problem)
        first["step_size"] = unit_penalty(problem).median().item() ** exponent
    axes = [_axis(name, value, make({})) for name, value in first.items()]

    def network(point: Sequence[float]) -> Network:
        settings = {
            x: axis.value(float(at)) for x, axis, at in zip(first, axes, point, strict=True)
        }
        return Network([make(settings).to(problem.start.x.device)] * depth)

    def log_error(point: Sequence[float]) -> float:
        return math.log(error(network(point), batches, loss))

    grid, sides = itertools.product(*(x.grid for x in axes)), [x.side for x in axes]
    evaluations = _EVALUATIONS * max(1, len(axes) - 1)
    return network(search(log_error, grid, sides, evaluations, 0.004, 1e-3)[1])


class _Axis(NamedTuple):
    grid: Sequence[float]
    side: float
    value: Callable[[float], float]


def _axis(name: str, first: float, layer: Layer) -> _Axis:
    if name == "step_size":
        return _Axis(_DECADES, 0.25, lambda at: first * 10**at)
    if name == "relaxation":
        return _Axis(_RELAXATIONS, 0.15, lambda at: min(max(at, 0.01), 1.999))
    within = range_of(name, layer.schedule.rules[name])
    start = torch.tensor(first, dtype=torch.float64)
    return _Axis(
        [0.0],
        0.5 if is_factor(within) else 0.2,
        lambda at: within(start, start.new_tensor(at)).item(),
    )


def _settings_of(
    algorithm: Callable[..., Layer] | Layer,
) -> tuple[Callable[[dict[str, float]], Layer], dict[str, float]]:
    """What makes the layer from some settings, and the settings that there are."""
    accepted = () if isinstance(algorithm, Layer) else inspect.signature(algorithm).parameters
    passed = [name for name in ("step_size", "relaxation") if name in accepted]

    def make(settings: dict[str, float]) -> Layer:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TheoremWarning)
            given = {name: settings[name] for name in passed if name in settings}
            layer = copy.deepcopy(algorithm) if isinstance(algorithm, Layer) else algorithm(**given)
        for name, constant in _constants(layer).items():
            if name in settings and name not in passed:
                constant.value.fill_(settings[name])
        return layer

    layer = make({})
    constants = {name: x.value.item() for name, x in _constants(layer).items()}
    if "step_size" in passed:  # an algorithm's other arguments are part of what it is
        constants = {x: constants[x] for x in constants if isinstance(layer.schedule.rules[x], Own)}
    if not (first := dict.fromkeys(passed, 1.0) | constants):
        raise InputError("this algorithm has no step_size, nor any other constant, to tune")
    return make, first


def _constants(layer: Layer) -> dict[str, Constant]:
    rules = {name: x.rule if isinstance(x, Own) else x for name, x in layer.schedule.rules.items()}
    return {name: rule for name, rule in rules.items() if type(rule) is Constant}


def tuned_baselines(
    batches: Sequence[ProblemBatch], depth: int, loss: str = "rms_distance"
) -> dict[str, Network]:
    """Both kinds of ADMM, if they apply."""
    batches = few(batches)
    kinds = {"ADMM": algorithms.admm, "over-relaxed ADMM": algorithms.relaxed_admm}

    def settings(kind: Callable[..., Layer]) -> dict[str, float]:
        found = tuned(kind, batches, depth, loss).coefficients()
        return {name: values[0].item() for name, values in found.items()}

    try:
        best = shared(lambda: list(map(settings, kinds.values())), batches, depth, loss)
    except NotApplicableError:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TheoremWarning)
        layers = [kind(**own) for kind, own in zip(kinds.values(), best, strict=True)]
    device = batches[0].counted.device
    return {
        f"tuned {x}": Network([y.to(device)] * depth) for x, y in zip(kinds, layers, strict=True)
    }
