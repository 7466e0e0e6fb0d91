"""The method behind `denoise_tv`: a learned start, and then a convergent tail.

Both are linearised ADMM. The tail's penalty grows with k, as suits a strongly convex problem,
until it reaches a cap; from there it is the method with constant steps.
"""

from functools import cache

import torch

from unrolled import algorithms
from unrolled._utils.resources import IMAGING_WEIGHTS
from unrolled.core import Layer, Network
from unrolled.models import load_model
from unrolled.schedules import Power

_GROWTH = 0.035
_CAP = 400.0
_RELATIVE_STEP = 0.99


@cache
def layers(isotropic: bool, device: torch.device) -> tuple[Network, Layer]:
    name = "start-isotropic" if isotropic else "start-anisotropic"
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        prefix = (
            load_model(IMAGING_WEIGHTS / f"{name}.safetensors")
            .requires_grad_(False)
            .to(device)
            .network
        )
        penalty = Power(_GROWTH, 1, shift=len(prefix), cap=_CAP)
        return prefix, algorithms.linearised_admm(penalty, _RELATIVE_STEP).to(device)
