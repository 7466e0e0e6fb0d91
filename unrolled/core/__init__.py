"""One iteration as a module, and stacks of them."""

from unrolled.core._family import Family as Family
from unrolled.core._fast_paths import fused_answer as fused_answer
from unrolled.core._fast_paths import fused_outcome as fused_outcome
from unrolled.core._fast_paths import own_solution as own_solution
from unrolled.core._fast_paths import reference_solution as reference_solution
from unrolled.core._layer import Layer
from unrolled.core._layer import require_problem as require_problem
from unrolled.core._network import Network, advance, unroll
from unrolled.core._network import answer_of as answer_of
from unrolled.core._network import planned as planned
from unrolled.core._outcome import Checks as Checks
from unrolled.core._outcome import Outcome as Outcome
from unrolled.core._outcome import require_finite_measure as require_finite_measure
from unrolled.core._units import Units
from unrolled.core._units import row_penalties as row_penalties
from unrolled.core._watch import Check as Check
from unrolled.core._watch import Watch as Watch
from unrolled.core._watch import count_layer as count_layer
from unrolled.core._watch import counting_layers as counting_layers
from unrolled.core._watch import is_watched as is_watched
from unrolled.core._watch import note as note
from unrolled.core._watch import on_part as on_part

__all__ = ["Layer", "Network", "Units", "advance", "unroll"]
