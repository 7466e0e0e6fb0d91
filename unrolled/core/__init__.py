"""One iteration as a module, and stacks of them."""

from unrolled.core._layer import Layer
from unrolled.core._network import Network, advance, unroll

__all__ = ["Layer", "Network", "advance", "unroll"]
