"""Linear maps: apply, adjoint, norm, and the structure that makes a solve cheap."""

from unrolled.operators._algebra import Composition, LinearMap, Stack
from unrolled.operators._base import Identity, Operator
from unrolled.operators._convolution import Convolution, FilterBank
from unrolled.operators._differences import FiniteDifferences
from unrolled.operators._matrices import Dense, Sparse
from unrolled.operators._sampling import Mask, SubsampledFourier

__all__ = [
    "Composition",
    "Convolution",
    "Dense",
    "FilterBank",
    "FiniteDifferences",
    "Identity",
    "LinearMap",
    "Mask",
    "Operator",
    "Sparse",
    "Stack",
    "SubsampledFourier",
]
