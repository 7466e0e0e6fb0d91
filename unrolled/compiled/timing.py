"""How long a network takes as the start of a compiled solver."""

import time

import torch

from unrolled.compiled.form import SCORES
from unrolled.compiled.networks import as_started, layers_of
from unrolled.compiled.reading import read
from unrolled.compiled.runner import runner_for
from unrolled.compiled.settings import MOST_ITERATIONS
from unrolled.core import Network
from unrolled.errors import NotApplicableError
from unrolled.problems import Constrained, Problem

TOLERANCE = 1e-6
_MOST_UNKNOWNS, _MOST_SAMPLES, _EFFORT = 400, 64, 0.05


@torch.no_grad()
def microseconds_to_tolerance(network: Network, problem: Problem) -> float | None:
    """For each sample. None if the problem is large, or if no kernel runs it or the layers."""
    if not isinstance(problem, Constrained) or problem.start.x[0].numel() > _MOST_UNKNOWNS:
        return None
    try:
        form, layout = read(problem, "start" in vars(problem))
        layers = layers_of(network, problem, form, layout)
    except NotApplicableError:
        return None
    form = as_started(form, layers, problem).some(range(min(form.samples, _MOST_SAMPLES)))
    runner, times = runner_for(form, layers, TOLERANCE, False, False, _EFFORT), []
    if not runner.engine:
        return None
    data, cold = runner.kernels.data_of(form), runner.kernels.COLD
    for _ in range(3):
        started = time.perf_counter()
        most = runner.engine.first_limit(cold, MOST_ITERATIONS)
        out = runner.engine(data, form.samples, cold, TOLERANCE, most)[0]
        runner.engine.resume(data, out, TOLERANCE, MOST_ITERATIONS)
        times.append(time.perf_counter() - started)
    # The sure method could take seconds for each sample that is left.
    return 1e6 * min(times) / form.samples if (out[:, -SCORES] <= TOLERANCE).all() else None
