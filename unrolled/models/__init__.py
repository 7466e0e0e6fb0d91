"""Trained networks with all that is needed to run them on raw data, and their files."""

from unrolled.models._base import Model
from unrolled.models._images import Denoiser, Restorer
from unrolled.models._sparse import SparseRecovery
from unrolled.models._spec import NetworkSpec, TaskSpec
from unrolled.models._store import build, load, save

__all__ = [
    "Denoiser",
    "Model",
    "NetworkSpec",
    "Restorer",
    "SparseRecovery",
    "TaskSpec",
    "build",
    "load",
    "save",
]
