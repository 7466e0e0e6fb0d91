"""Errors on a family of problems, and the constant settings that make them least."""

import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize

from unrolled import algorithms
from unrolled.core import Layer, Network
from unrolled.errors import InputError, NotApplicableError, TheoremWarning
from unrolled.problems import Constrained, FiniteSum, unit_penalty
from unrolled.training.families import ProblemBatch

_DECADES = np.arange(-5, 5.5, 0.5)
_RELAXATIONS = (1.0, 1.7)
_EVALUATIONS = 50
_MOST_BATCHES, _MOST_SAMPLES = 16, 256


@torch.no_grad()
def errors_by_layer(network: Network, batches: Sequence[ProblemBatch]) -> list[float]:
    """The geometric mean of ‖x − x*‖/‖x*‖ after each layer."""
    errors = [torch.stack(list(map(x.distances, network.outputs(x.problem)))) for x in batches]
    return torch.cat(errors, 1).double().log().mean(1).exp().tolist()


@torch.no_grad()
def error(network: Network, batches: Sequence[ProblemBatch]) -> float:
    errors = torch.cat([batch.distances(network(batch.problem)) for batch in batches])
    return errors.double().log().mean().exp().nan_to_num(math.inf).item()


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


def tuned(algorithm: Callable[..., Layer], batches: Sequence[ProblemBatch], depth: int) -> Network:
    """Its grid spans ten decades about the problems' own scale."""
    accepted = inspect.signature(algorithm).parameters
    if "step_size" not in accepted:
        raise InputError(f"{algorithm.__name__} has no step_size to tune")
    batches, problem = few(batches), batches[0].problem
    is_relaxed, unit = "relaxation" in accepted, 1.0
    if isinstance(problem, Constrained | FiniteSum):
        unit = unit_penalty(problem).median().item() ** algorithm().step.penalty_exponent(problem)

    def network(point: Sequence[float]) -> Network:
        settings = {"relaxation": float(np.clip(point[1], 0.01, 1.999))} if is_relaxed else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TheoremWarning)
            layer = algorithm(step_size=unit * 10 ** float(point[0]), **settings)
        return Network([layer.to(problem.start.x.device)] * depth)

    def loss(point: Sequence[float]) -> float:
        return math.log(error(network(point), batches))

    grid = itertools.product(_DECADES, *[_RELAXATIONS] * is_relaxed)
    sides = [0.25, 0.15][: 1 + is_relaxed]
    return network(search(loss, grid, sides, _EVALUATIONS, 0.004, 1e-3)[1])


def tuned_baselines(batches: Sequence[ProblemBatch], depth: int) -> dict[str, Network]:
    """Both kinds of ADMM, if they apply."""
    try:
        kinds = {"ADMM": algorithms.admm, "over-relaxed ADMM": algorithms.relaxed_admm}
        return {f"tuned {name}": tuned(kind, batches, depth) for name, kind in kinds.items()}
    except NotApplicableError:
        return {}
