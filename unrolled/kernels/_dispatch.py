"""Chooses the kernel, if there is one, that computes exactly what a network would."""

import torch
from torch import Tensor

from unrolled._layer import Layer
from unrolled._network import Network
from unrolled.accelerations import Inertia
from unrolled.kernels import can_fuse
from unrolled.problems import Constrained, TVDenoising, TVRestoration
from unrolled.regularisers import ColourSpline, Filters, Spline
from unrolled.schedules import Constant, Schedule
from unrolled.steps import Linearised


def run(network: Network, problem: Constrained) -> Tensor:
    x = problem.start.x
    if can_fuse(x) and not network.checkpoint and all(map(_is_linearised, network)):
        plain = all(layer.regulariser is None for layer in network)
        alike = len({tuple(layer.schedule.rules) for layer in network}) == 1
        if plain and alike and type(problem) is TVDenoising:
            from unrolled.kernels import _tv_network

            return _tv_network.run(network, problem)
        on_images = isinstance(problem, TVRestoration) and x.dtype == torch.float32
        if (
            on_images
            and len(counts := set(map(_fusable_filters, network))) == 1
            and 0 not in counts
        ):
            from unrolled.kernels import _filters

            return _filters.run(network, problem)
    answer: Tensor = network(problem)
    return answer


def _is_linearised(layer: Layer) -> bool:
    inertia = layer.acceleration
    plain_inertia = type(inertia) is Inertia and inertia.perturbation is None
    return type(layer.step) is Linearised and plain_inertia and type(layer.schedule) is Schedule


def _fusable_filters(layer: Layer) -> int:
    """The layer's number of filters if the filter kernel can run it, or else 0."""
    regulariser, rules = layer.regulariser, layer.schedule.rules
    if regulariser is None or regulariser.adaptive:
        return 0
    if "relaxation" in rules:
        relaxation = rules["relaxation"]
        if not (isinstance(relaxation, Constant) and relaxation.value == 1):
            return 0
    analysis, spline = regulariser.analysis, type(regulariser.shrinkage)
    if type(analysis) is not Filters or spline not in (Spline, ColourSpline):
        return 0
    return len(analysis.directions)
