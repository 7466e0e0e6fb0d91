"""Weights for each sample, or for each entry."""

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, is_traced, per_sample
from unrolled._utils.warning import warn
from unrolled.errors import InputError


def aligned(weight: Scalar, like: Tensor) -> Scalar:
    """`weight`, shaped to broadcast against `like`.

    A vector as long as the batch holds one weight for each sample. Any other tensor holds one for
    each entry, and broadcasts as usual.
    """
    if not isinstance(weight, Tensor) or weight.ndim == 0:
        return weight
    if weight.ndim == 1 and weight.shape[0] in (1, like.shape[0]):
        if not is_traced(like) and like.ndim == 2 and 1 < len(weight) == like.shape[1]:
            count = len(weight)
            warn(
                f"{count} weights were taken as one for each of the {count} samples. Give them the "
                f"shape ({count}, 1) to say so, or (1, {count}) for one to each entry"
            )
        return per_sample(weight, like)
    if not fits(weight, like):
        raise InputError(
            f"weights of shape {tuple(weight.shape)} suit neither the samples nor the entries of "
            f"{tuple(like.shape)}"
        )
    return weight.to(like.real.dtype)


def fits(weight: Tensor, like: Tensor) -> bool:
    sizes = zip(reversed(weight.shape), reversed(like.shape), strict=False)
    return weight.ndim <= like.ndim and all(own in (1, other) for own, other in sizes)


def is_uniform(weight: Scalar, like: Tensor) -> bool:
    """Whether all entries of a sample have one weight."""
    if not isinstance(weight, Tensor) or weight.numel() == 1:
        return True
    return weight.ndim in (1, like.ndim) and weight.numel() == weight.shape[0] == like.shape[0]


def leaves_none_free(weight: Scalar) -> bool:
    """A dual point must be exactly zero where its weight is, so no gap could close there."""
    if not isinstance(weight, Tensor) or weight.numel() == 1 or is_traced(weight):
        return True
    return bool(torch.all(weight > 0))
