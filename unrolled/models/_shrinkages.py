"""The regularisers that a `NetworkSpec` can name, and what each of them needs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import nn

from unrolled._utils.checks import require_choice
from unrolled.errors import InputError
from unrolled.regularisers import (
    KNOTS,
    ColourSpline,
    Filters,
    Firm,
    GatedRegulariser,
    LearnedPrior,
    Regulariser,
    Soft,
    Spline,
)


class Needs(NamedTuple):
    make: Callable[[Any], Regulariser]
    """From the spec."""
    reads_noise: bool = False
    trains_in_colour: bool = False
    is_for_restoring: bool = False
    is_prior: bool = False
    """Whether it goes with a step that finds its own prior, and with no other."""


def around(spec: Any, shrinkage: nn.Module) -> Regulariser:
    filters = Filters(spec.filters, spec.filter_size) if spec.filters else None
    return Regulariser(shrinkage, filters, spec.adaptive)


def _spline(spec: Any, convex: bool = False) -> Regulariser:
    knots = KNOTS if spec.knots is None else spec.knots
    return around(spec, Spline(spec.filters or 1, knots, spec.levels, convex))


def _colour_spline(spec: Any) -> Regulariser:
    if not spec.filters:
        raise InputError("colour_spline needs filters, whose responses it shrinks")
    knots = {} if spec.knots is None else {"knots": spec.knots}
    return around(spec, ColourSpline(spec.filters, levels=spec.levels, **knots))


def _gate(spec: Any, channels: tuple[int, ...]) -> Regulariser:
    if not spec.filters or spec.adaptive or spec.equilibrium is not None:
        raise InputError("a gate needs filters, and is neither adaptive nor implicit")
    return GatedRegulariser(spec.filters, spec.filter_size, channels)


_SHRINKAGES = {
    "soft": Needs(lambda spec: around(spec, Soft())),
    "firm": Needs(lambda spec: around(spec, Firm())),
    "spline": Needs(_spline),
    "convex_spline": Needs(partial(_spline, convex=True)),
    "colour_spline": Needs(_colour_spline, trains_in_colour=True),
    "gate": Needs(partial(_gate, channels=(1, 3)), reads_noise=True, trains_in_colour=True),
    "grey_gate": Needs(partial(_gate, channels=(1,)), reads_noise=True, is_for_restoring=True),
    "mixture": Needs(lambda spec: LearnedPrior(clustered=False), is_prior=True),
    "clusters": Needs(lambda spec: LearnedPrior(clustered=True), is_prior=True),
}


def needs_of(spec: Any) -> Needs:
    name = "soft" if spec.shrinkage is None else spec.shrinkage
    require_choice(name, _SHRINKAGES, "shrinkage")
    return _SHRINKAGES[name]
