"""Unrolled and learned ADMM for PyTorch."""

from typing import TYPE_CHECKING

from unrolled._utils.names import lazy_names

__version__ = "0.4.0"

_MODULES = (
    "accelerations",
    "algorithms",
    "dynamics",
    "errors",
    "functions",
    "modalities",
    "models",
    "monotone",
    "operators",
    "problems",
    "regularisers",
    "schedules",
    "steps",
    "training",
    "worst_case",
)
__all__ = [
    "Check",
    "Guarantee",
    "Layer",
    "Network",
    "Noise",
    "Solution",
    "Solver",
    "Units",
    "compile",
    "cvxpy_solver",
    "default_method",
    "denoise",
    "denoise_tv",
    "describe_noise",
    "estimate_blur",
    "estimate_noise",
    "fit",
    "from_cvxpy",
    "lasso",
    "lasso_path",
    "load",
    "plot_coefficients",
    "plot_errors",
    "qp",
    "recover",
    "restore",
    "restore_tv",
    "save",
    "solve",
    "tune",
    "unroll",
]

if TYPE_CHECKING:
    from unrolled.compiled.compiling import compile
    from unrolled.compiled.guarantee import Guarantee
    from unrolled.compiled.solver import Solver
    from unrolled.core import Check, Layer, Network, Units, unroll
    from unrolled.imaging.noise.survey import describe_noise
    from unrolled.imaging.noise.white import estimate_noise
    from unrolled.imaging.problems.noise import Noise
    from unrolled.imaging.tasks.denoise import denoise
    from unrolled.imaging.tasks.denoise_tv import denoise_tv
    from unrolled.imaging.tasks.estimate_blur import estimate_blur
    from unrolled.imaging.tasks.restore import restore
    from unrolled.imaging.tasks.restore_tv import restore_tv
    from unrolled.models import load, save
    from unrolled.programs.cvxpy_problems import from_cvxpy
    from unrolled.programs.cvxpy_solver import cvxpy_solver
    from unrolled.programs.qp import qp
    from unrolled.solver import Solution, default_method, solve
    from unrolled.sparse.lasso import lasso
    from unrolled.sparse.lasso_path import lasso_path
    from unrolled.sparse.recover import recover
    from unrolled.training.learning import fit, plot_coefficients, plot_errors, tune
else:
    __getattr__, __dir__ = lazy_names(__name__, _MODULES)
