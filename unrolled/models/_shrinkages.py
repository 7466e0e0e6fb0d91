"""The regularisers that a `NetworkSpec` can name, and what each of them needs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import nn

from unrolled._utils.checks import require_choice
from unrolled._utils.plugins import Registry
from unrolled.models._parts import KINDS
from unrolled.regularisers import KNOTS, Firm, Regulariser, Soft, Spline


class Needs(NamedTuple):
    make: Callable[[Any], Regulariser]
    """From the spec."""
    reads_noise: bool = False
    trains_in_colour: bool = False
    is_for_restoring: bool = False
    is_prior: bool = False
    """Whether it goes with a step that finds its own prior, and with no other."""


def around(spec: Any, shrinkage: nn.Module) -> Regulariser:
    filters = KINDS["Filters"](spec.filters, spec.filter_size) if spec.filters else None
    return Regulariser(shrinkage, filters, spec.adaptive)


def _spline(spec: Any, convex: bool = False) -> Regulariser:
    knots = KNOTS if spec.knots is None else spec.knots
    return around(spec, Spline(spec.filters or 1, knots, spec.levels, convex))


SHRINKAGES: Registry[str, Needs] = Registry()
SHRINKAGES["soft"] = Needs(lambda spec: around(spec, Soft()))
SHRINKAGES["firm"] = Needs(lambda spec: around(spec, Firm()))
SHRINKAGES["spline"] = Needs(_spline)
SHRINKAGES["convex_spline"] = Needs(partial(_spline, convex=True))


def needs_of(spec: Any) -> Needs:
    name = "soft" if spec.shrinkage is None else spec.shrinkage
    if name not in SHRINKAGES:
        require_choice(name, SHRINKAGES.loaded, "shrinkage")
    return SHRINKAGES[name]
