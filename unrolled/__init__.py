"""Unrolled and learned ADMM for PyTorch.

Names load at first use, so that `unrolled --help` need not wait for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

_HOMES = {
    "Layer": "_layer",
    "Network": "_network",
    "Solution": "_solver",
    "denoise": "_trained",
    "denoise_tv": "_tv",
    "estimate_noise": "_noise",
    "lasso": "_lasso",
    "load": "models",
    "recover": "_trained",
    "solve": "_solver",
    "unroll": "_network",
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
    "worst_case",
)
__all__ = [
    "Layer",
    "Network",
    "Solution",
    "denoise",
    "denoise_tv",
    "estimate_noise",
    "lasso",
    "load",
    "recover",
    "solve",
    "unroll",
]

if TYPE_CHECKING:
    from unrolled._lasso import lasso
    from unrolled._layer import Layer
    from unrolled._network import Network, unroll
    from unrolled._noise import estimate_noise
    from unrolled._solver import Solution, solve
    from unrolled._trained import denoise, recover
    from unrolled._tv import denoise_tv
    from unrolled.models import load
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(f"unrolled.{_HOMES[name]}"), name)
        if name in _MODULES:
            return import_module(f"unrolled.{name}")
        raise AttributeError(f"module 'unrolled' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__all__, *_MODULES, "__version__"])
