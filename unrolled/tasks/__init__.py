"""One call from raw data to an answer, with a file for each task."""

from unrolled.noise import describe_noise, estimate_noise
from unrolled.tasks._denoise import BARE_DENOISER_TASK, DEFAULT_DENOISER, denoise
from unrolled.tasks._denoise_tv import denoise_tv
from unrolled.tasks._estimate_blur import estimate_blur
from unrolled.tasks._lasso import lasso
from unrolled.tasks._lasso_path import lasso_path
from unrolled.tasks._models import finite, resolve, warn_outside_range
from unrolled.tasks._qp import qp
from unrolled.tasks._recover import DEFAULT_RECOVERER, recover
from unrolled.tasks._restore import restore, restored
from unrolled.tasks._restore_tv import restore_tv

__all__ = [
    "BARE_DENOISER_TASK",
    "DEFAULT_DENOISER",
    "DEFAULT_RECOVERER",
    "denoise",
    "denoise_tv",
    "describe_noise",
    "estimate_blur",
    "estimate_noise",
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
