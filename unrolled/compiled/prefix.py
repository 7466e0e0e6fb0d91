"""Runs a network once, as native code where that is quicker than PyTorch."""

from contextlib import suppress

import torch

from unrolled._utils.tensors import is_free_to_read, is_transformed
from unrolled.compiled.form import MOST_DENSE, SCORES
from unrolled.compiled.networks import as_started, layers_of
from unrolled.compiled.reading import read, zeros_like_x
from unrolled.compiled.runner import runner_for
from unrolled.core import Network
from unrolled.errors import DivergenceError, NotApplicableError
from unrolled.problems import Constrained, Estimate

_FEWEST = 16  # samples; for fewer, the plan would cost more than it saves


@torch.no_grad()
def estimate_after(network: Network, problem: Constrained, start: Estimate | None) -> Estimate:
    like = zeros_like_x(problem)
    is_plain = start is None and is_free_to_read(like) and not is_transformed()
    if is_plain and len(like) >= _FEWEST and like.shape[1] <= MOST_DENSE:
        with suppress(NotApplicableError, DivergenceError):
            form, layout = read(problem, "start" in vars(problem))
            layers = layers_of(network, problem, form, layout)
            form = as_started(form, layers, problem)
            rows = runner_for(form, layers, None, False, False)(form, None, None, len(network))[0]
            x, z = rows[:, :-SCORES].to(like).tensor_split([like.shape[1]], 1)
            return Estimate(x, None, z[:, layout.rows])
    return network.run(problem, start).estimate
