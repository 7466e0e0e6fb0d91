"""Unrolled and learned ADMM for PyTorch.

Names load at first use, so that `unrolled --help` need not wait for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.4.0"

_HOMES = {
    "Check": "core",
    "Layer": "core",
    "Network": "core",
    "Noise": "problems",
    "Solution": "solver",
    "Units": "core",
    "default_method": "solver",
    "denoise": "tasks",
    "denoise_tv": "tasks",
    "describe_noise": "tasks",
    "estimate_blur": "tasks",
    "estimate_noise": "tasks",
    "fit": "learning",
    "lasso": "tasks",
    "lasso_path": "tasks",
    "load": "models",
    "plot_coefficients": "learning",
    "plot_errors": "learning",
    "qp": "tasks",
    "recover": "tasks",
    "restore": "tasks",
    "restore_tv": "tasks",
    "save": "models",
    "solve": "solver",
    "tune": "learning",
    "unroll": "core",
}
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
    "Layer",
    "Network",
    "Noise",
    "Solution",
    "Units",
    "default_method",
    "denoise",
    "denoise_tv",
    "describe_noise",
    "estimate_blur",
    "estimate_noise",
    "fit",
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
    from unrolled.core import Check, Layer, Network, Units, unroll
    from unrolled.learning import fit, plot_coefficients, plot_errors, tune
    from unrolled.models import load, save
    from unrolled.problems import Noise
    from unrolled.solver import Solution, default_method, solve
    from unrolled.tasks import (
        denoise,
        denoise_tv,
        describe_noise,
        estimate_blur,
        estimate_noise,
        lasso,
        lasso_path,
        qp,
        recover,
        restore,
        restore_tv,
    )
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(f"unrolled.{_HOMES[name]}"), name)
        if name in _MODULES:
            return import_module(f"unrolled.{name}")
        raise AttributeError(f"module 'unrolled' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__all__, *_MODULES, "__version__"])
