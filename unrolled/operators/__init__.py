"""Linear maps: apply, adjoint, norm, and the structure that makes a solve cheap."""

from unrolled.operators._algebra import Adjoint, LinearMap, Stack
from unrolled.operators._algebra import Reshape as Reshape
from unrolled.operators._algebra import join as join
from unrolled.operators._algebra import split as split
from unrolled.operators._base import Composition, Identity, Operator
from unrolled.operators._base import Multiple as Multiple
from unrolled.operators._bases import PixelBasis as PixelBasis
from unrolled.operators._bases import Spectrum as Spectrum
from unrolled.operators._bases import cosine_matrix as cosine_matrix
from unrolled.operators._blur import BOUNDARIES as BOUNDARIES
from unrolled.operators._blur import Blur as Blur
from unrolled.operators._blur import fast_multiple as fast_multiple
from unrolled.operators._blur import reach as reach
from unrolled.operators._canvas import Canvas as Canvas
from unrolled.operators._coils import Coils as Coils
from unrolled.operators._coils import centre_image as centre_image
from unrolled.operators._coils import estimate_sensitivities as estimate_sensitivities
from unrolled.operators._convolution import Convolution, FilterBank
from unrolled.operators._convolution import fold as fold
from unrolled.operators._convolution import mirror as mirror
from unrolled.operators._convolution import mirror_index as mirror_index
from unrolled.operators._design import Design as Design
from unrolled.operators._design import Implicit as Implicit
from unrolled.operators._design import columns_of as columns_of
from unrolled.operators._design import widened as widened
from unrolled.operators._differences import FiniteDifferences, Hessian
from unrolled.operators._differences import checked_spacing as checked_spacing
from unrolled.operators._entries import column_sizes as column_sizes
from unrolled.operators._entries import gram_diagonal as gram_diagonal
from unrolled.operators._entries import row_sizes as row_sizes
from unrolled.operators._external import External
from unrolled.operators._external import is_external as is_external
from unrolled.operators._external import require_adjoint as require_adjoint
from unrolled.operators._inversion import approach_ridge as approach_ridge
from unrolled.operators._inversion import richardson_lucy as richardson_lucy
from unrolled.operators._inversion import smooth_guess as smooth_guess
from unrolled.operators._inversion import unknown_by_frequency as unknown_by_frequency
from unrolled.operators._inversion import unknown_by_pixel as unknown_by_pixel
from unrolled.operators._kernels import bicubic_kernel as bicubic_kernel
from unrolled.operators._kernels import disc_kernel, gaussian_kernel, motion_kernel
from unrolled.operators._kernels import normalised_kernel as normalised_kernel
from unrolled.operators._kernels import path_kernel as path_kernel
from unrolled.operators._matrices import Dense, Sparse
from unrolled.operators._matrices import SquareRoot as SquareRoot
from unrolled.operators._matrices import as_operator as as_operator
from unrolled.operators._matrices import selected_matrices as selected_matrices
from unrolled.operators._normal import least_norm_solution as least_norm_solution
from unrolled.operators._normal import solve_normal as solve_normal
from unrolled.operators._radon import Radon
from unrolled.operators._samples import OnSamples as OnSamples
from unrolled.operators._samples import on_samples as on_samples
from unrolled.operators._sampling import Mask, SubsampledFourier
from unrolled.operators._volume_blur import VolumeBlur
from unrolled.operators._wavelets import Wavelet

__all__ = [
    "Adjoint",
    "Composition",
    "Convolution",
    "Dense",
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
