"""Linear maps: apply, adjoint, norm, and the structure that makes a solve cheap."""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names
from unrolled.operators._algebra import Adjoint, LinearMap, Stack
from unrolled.operators._algebra import Reshape as Reshape
from unrolled.operators._algebra import join as join
from unrolled.operators._algebra import split as split
from unrolled.operators._base import Composition, Identity, Operator
from unrolled.operators._base import Multiple as Multiple
from unrolled.operators._bases import FourierBasis as FourierBasis
from unrolled.operators._bases import PixelBasis as PixelBasis
from unrolled.operators._bases import Spectrum as Spectrum
from unrolled.operators._bases import cosine_matrix as cosine_matrix
from unrolled.operators._convolution import Convolution, FilterBank
from unrolled.operators._convolution import fold as fold
from unrolled.operators._convolution import mirror as mirror
from unrolled.operators._convolution import mirror_index as mirror_index
from unrolled.operators._differences import Differences, FiniteDifferences, Hessian
from unrolled.operators._differences import checked_spacing as checked_spacing
from unrolled.operators._entries import column_sizes as column_sizes
from unrolled.operators._entries import gram_diagonal as gram_diagonal
from unrolled.operators._entries import row_sizes as row_sizes
from unrolled.operators._external import External
from unrolled.operators._external import is_external as is_external
from unrolled.operators._external import require_adjoint as require_adjoint
from unrolled.operators._matrices import Dense, Sparse
from unrolled.operators._matrices import SparseBatch as SparseBatch
from unrolled.operators._matrices import SquareRoot as SquareRoot
from unrolled.operators._matrices import as_operator as as_operator
from unrolled.operators._matrices import selected_matrices as selected_matrices
from unrolled.operators._normal import least_norm_solution as least_norm_solution
from unrolled.operators._normal import solve_normal as solve_normal
from unrolled.operators._samples import OnSamples as OnSamples
from unrolled.operators._samples import on_samples as on_samples
from unrolled.operators._sampling import Mask, SubsampledFourier
from unrolled.operators._symmetric import SymmetricFactors as SymmetricFactors

__all__ = [
    "Adjoint",
    "Composition",
    "Convolution",
    "Dense",
    "Differences",
    "External",
    "FilterBank",
    "FiniteDifferences",
    "Hessian",
    "Identity",
    "LinearMap",
    "Mask",
    "Operator",
    "Radon",
    "Sparse",
    "Stack",
    "SubsampledFourier",
    "VolumeBlur",
    "Wavelet",
    "disc_kernel",
    "gaussian_kernel",
    "motion_kernel",
]

if TYPE_CHECKING:
    from unrolled.imaging.operators.blur_kernels import disc_kernel, gaussian_kernel, motion_kernel
    from unrolled.imaging.operators.radon import Radon
    from unrolled.imaging.operators.volume_blur import VolumeBlur
    from unrolled.imaging.operators.wavelets import Wavelet
else:
    __getattr__, __dir__ = lazy_names(__name__)
