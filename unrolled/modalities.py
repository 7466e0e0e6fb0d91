"""Kinds of measurement. Each class answers what depends on the kind."""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names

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

if TYPE_CHECKING:
    from unrolled.imaging.modalities.base import Modality
    from unrolled.imaging.modalities.blur import Deblurring
    from unrolled.imaging.modalities.general import AnyOperator, Denoising, SparseSignals
    from unrolled.imaging.modalities.inpainting import Inpainting
    from unrolled.imaging.modalities.measurements import Description as Description
    from unrolled.imaging.modalities.measurements import Measured as Measured
    from unrolled.imaging.modalities.microscopy import Microscopy
    from unrolled.imaging.modalities.mri import MRI
    from unrolled.imaging.modalities.registry import register
    from unrolled.imaging.modalities.tomography import Tomography
else:
    __getattr__, __dir__ = lazy_names(__name__)
