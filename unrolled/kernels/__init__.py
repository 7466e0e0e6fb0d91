"""Fused CPU paths, each held by tests to the plain layers that it replaces.

Everything here is private. This module is light: Numba loads with the first kernel used.
"""

import torch
from torch import Tensor

from unrolled._tensors import is_free_to_read


def can_fuse(x: Tensor) -> bool:
    """Whether `x` is ordinary real CPU data that a kernel can read."""
    ordinary = is_free_to_read(x) and not torch._C._are_functorch_transforms_active()
    return ordinary and x.dtype in (torch.float32, torch.float64)
