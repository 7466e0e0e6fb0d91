"""One iteration as a module, and stacks of them."""

from unrolled.core._layer import Layer
from unrolled.core._layer import require_problem as require_problem
from unrolled.core._network import Network, advance, unroll
from unrolled.core._units import Units
from unrolled.core._units import row_penalties as row_penalties

__all__ = ["Layer", "Network", "Units", "advance", "unroll"]
