"""One class for each kind of measurement, which answers all that depends on the kind."""

from unrolled.modalities._axis import find_axis as find_axis
from unrolled.modalities._base import Modality
from unrolled.modalities._blur import Deblurring
from unrolled.modalities._blur import fastest_form as fastest_form
from unrolled.modalities._cells import specimen as specimen
from unrolled.modalities._cells import widefield_psf as widefield_psf
from unrolled.modalities._general import AnyOperator, Denoising, SparseSignals
from unrolled.modalities._inpainting import Inpainting
from unrolled.modalities._k_space import find_coil_axis as find_coil_axis
from unrolled.modalities._kernel_fit import Brightness as Brightness
from unrolled.modalities._kernel_fit import fit_kernel as fit_kernel
from unrolled.modalities._kernel_fit import without_islands as without_islands
from unrolled.modalities._measurements import Description as Description
from unrolled.modalities._measurements import Measured as Measured
from unrolled.modalities._measurements import Pattern as Pattern
from unrolled.modalities._microscopy import Microscopy
from unrolled.modalities._mri import MRI
from unrolled.modalities._protocols import Blurred as Blurred
from unrolled.modalities._protocols import Counted as Counted
from unrolled.modalities._protocols import Masked as Masked
from unrolled.modalities._protocols import Projected as Projected
from unrolled.modalities._protocols import Protocol as Protocol
from unrolled.modalities._protocols import Reduced as Reduced
from unrolled.modalities._protocols import Scanned as Scanned
from unrolled.modalities._protocols import Trial as Trial
from unrolled.modalities._registry import modality_of as modality_of
from unrolled.modalities._registry import named as named
from unrolled.modalities._registry import register
from unrolled.modalities._registry import registered as registered
from unrolled.modalities._tomography import Tomography

__all__ = [
    "MRI",
    "AnyOperator",
    "Deblurring",
    "Denoising",
    "Inpainting",
    "Microscopy",
    "Modality",
    "SparseSignals",
    "Tomography",
    "register",
]
