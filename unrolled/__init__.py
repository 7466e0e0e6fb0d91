"""Unrolled and learned ADMM for PyTorch.

Names load at first use, so that `unrolled --help` need not wait for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

_HOMES = {
    "Layer": "core",
    "Network": "core",
    "Noise": "problems",
    "Solution": "solver",
    "denoise": "tasks",
    "denoise_tv": "tasks",
    "describe_noise": "tasks",
    "estimate_noise": "tasks",
    "lasso": "tasks",
    "lasso_path": "tasks",
    "load": "models",
    "recover": "tasks",
    "restore": "tasks",
    "restore_tv": "tasks",
    "solve": "solver",
    "unroll": "core",
}
_MODULES = (
    "accelerations",
    "algorithms",
    "dynamics",
    "errors",
    "functions",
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
    "Layer",
    "Network",
    "Noise",
    "Solution",
    "denoise",
    "denoise_tv",
    "describe_noise",
    "estimate_noise",
    "lasso",
    "lasso_path",
    "load",
    "recover",
    "restore",
    "restore_tv",
    "solve",
    "unroll",
]

if TYPE_CHECKING:
    from unrolled.core import Layer, Network, unroll
    from unrolled.models import load
    from unrolled.problems import Noise
    from unrolled.solver import Solution, solve
    from unrolled.tasks import (
        denoise,
        denoise_tv,
        describe_noise,
        estimate_noise,
        lasso,
        lasso_path,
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
