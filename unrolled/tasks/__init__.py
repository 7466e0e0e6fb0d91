"""One call from raw data to an answer, with a file for each task."""

from unrolled.tasks._denoise import BARE_DENOISER_TASK, DEFAULT_DENOISER, denoise
from unrolled.tasks._denoise_tv import denoise_tv
from unrolled.tasks._describe_noise import describe_noise
from unrolled.tasks._k_space import find_coil_axis
from unrolled.tasks._lasso import lasso
from unrolled.tasks._lasso_path import lasso_path
from unrolled.tasks._measurements import Description
from unrolled.tasks._models import finite, resolve, warn_outside_range
from unrolled.tasks._qp import qp
from unrolled.tasks._recover import DEFAULT_RECOVERER, recover
from unrolled.tasks._restore import restore, restored
from unrolled.tasks._restore_tv import restore_tv
from unrolled.tasks._white_noise import estimate_noise

__all__ = [
    "BARE_DENOISER_TASK",
    "DEFAULT_DENOISER",
    "DEFAULT_RECOVERER",
    "Description",
    "denoise",
    "denoise_tv",
    "describe_noise",
    "estimate_noise",
    "find_coil_axis",
    "finite",
    "lasso",
    "lasso_path",
    "qp",
    "recover",
    "resolve",
    "restore",
    "restore_tv",
    "restored",
    "warn_outside_range",
]
