"""What a model file or a `NetworkSpec` can name of imaging's own."""

from functools import partial
from typing import Any

from unrolled.errors import InputError
from unrolled.imaging.regularisers.colour import ColourSpline
from unrolled.imaging.regularisers.filters import Filters
from unrolled.imaging.regularisers.gate import GatedRegulariser
from unrolled.imaging.steps.alternation import Alternation
from unrolled.imaging.steps.tv_splitting import TVSplitting
from unrolled.models import SHRINKAGES, Needs, around, register_part
from unrolled.regularisers import Regulariser


def _colour_spline(spec: Any) -> Regulariser:
    if not spec.filters:
        raise InputError("colour_spline needs filters, whose responses it shrinks")
    knots = {} if spec.knots is None else {"knots": spec.knots}
    return around(spec, ColourSpline(spec.filters, levels=spec.levels, **knots))


def _gate(spec: Any, channels: tuple[int, ...]) -> Regulariser:
    if not spec.filters or spec.adaptive or spec.equilibrium is not None:
        raise InputError("a gate needs filters, and is neither adaptive nor implicit")
    return GatedRegulariser(spec.filters, spec.filter_size, channels)


def register_parts() -> None:
    register_part(Alternation)
    register_part(TVSplitting)
    register_part(
        ColourSpline, lambda x: {"filters": x.offsets.shape[1], "knots": x.knots.tolist()}
    )
    register_part(Filters, lambda x: {"count": len(x.directions), "size": x.basis.shape[-1]})
    register_part(GatedRegulariser, _sizes_of_a_gate)
    SHRINKAGES["colour_spline"] = Needs(_colour_spline, trains_in_colour=True)
    SHRINKAGES["gate"] = Needs(
        partial(_gate, channels=(1, 3)), reads_noise=True, trains_in_colour=True
    )
    SHRINKAGES["grey_gate"] = Needs(
        partial(_gate, channels=(1,)), reads_noise=True, is_for_restoring=True
    )


def _sizes_of_a_gate(gate: Any) -> dict[str, Any]:
    pyramid = next(gate.analysis.children())
    return {"count": pyramid.directions.shape[1], "size": pyramid.size}
