"""Denoising and restoring images and scans. Private: its names are public where they are used.

Importing it adds its kernels, its parts and its kinds of measurement to the library.
"""

from unrolled.core import fused_answer, fused_outcome, reference_solution
from unrolled.imaging.kernels.dispatch import linearised_answer, tv_outcome
from unrolled.imaging.modalities.registry import register_built_in
from unrolled.imaging.operators.radon import Radon
from unrolled.imaging.operators.volume_blur import VolumeBlur
from unrolled.imaging.operators.wavelets import Wavelet
from unrolled.imaging.parts import register_parts
from unrolled.imaging.problems.total_variation import TVDenoising
from unrolled.imaging.tasks.denoise_tv import solve_posed_tv
from unrolled.problems import Constrained, register_shared_operators

fused_answer.register(Constrained, linearised_answer)
fused_outcome.register(TVDenoising, tv_outcome)
register_shared_operators(Radon, VolumeBlur, Wavelet)
register_parts()
register_built_in()
reference_solution.register(TVDenoising, solve_posed_tv)
