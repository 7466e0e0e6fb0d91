"""Signals, images and volumes, brought to the two shapes that the TV solver takes, and back."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.arguments import as_tensor
from unrolled._utils.tensors import shaped
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike, as_images
from unrolled.operators import checked_spacing

_IDLE_STEP = 1e6  # for an added axis of length 1, which must not count in the norm


class Grids(NamedTuple):
    values: Tensor
    """Images (N, C, H, W), or volumes if there is a `spacing`."""
    spacing: tuple[float, ...] | None
    """Its least step is 1."""
    weight_factor: float
    samples: tuple[int, ...]
    are_signals: bool
    in_own_layout: Callable[[Tensor], Tensor]
    is_complex: bool
    """Then the real and imaginary parts are channels."""


def as_grids(
    image: ImageLike,
    ndim: int | None,
    spacing: Sequence[float] | None,
    channel_axis: int | None,
    white: float | None,
) -> Grids:
    shape = tuple(np.shape(cast(Any, image)))
    ndim = (1 if len(shape) == 1 else 2) if ndim is None else ndim
    if ndim not in (1, 2, 3):
        raise InputError(f"ndim must be 1, 2 or 3, not {ndim!r}")
    steps, several = checked_spacing(spacing, ndim), ndim == 1 < len(shape) and channel_axis is None
    if several and len(shape) == 2 and shape[1] == 1:  # one signal, in a column
        several, channel_axis = False, 1
    if several:
        image, channel_axis = as_tensor(image, "image").flatten(0, -2)[:, None], 1
    is_complex = hasattr(image, "dtype") and (x := as_tensor(image, "image")).is_complex()
    parts = [
        as_images(part, channel_axis, white, ndim)
        for part in ((x.real, x.imag) if is_complex else [image])
    ]
    images = parts[0]
    values = torch.cat([part.values for part in parts], 1) if is_complex else images.values
    own, least = values.shape, min(steps)
    solid = ndim == 3 or least < max(steps)
    added = 2 + solid - ndim
    relative = [step / least for step in steps]
    relative[-1:-1] = [_IDLE_STEP] * added

    def back(x: Tensor) -> Tensor:
        x = shaped(x, own)
        x = images.in_own_layout(torch.complex(*x.chunk(2, 1)) if is_complex else x)
        return x.reshape(shape) if several else x

    return Grids(
        shaped(values, (*own[:-1], *[1] * added, own[-1])),
        tuple(relative) if solid else None,
        images.white / least,
        shape[:-1] if several else own[: images.is_batch],
        ndim == 1 == own[1],
        back,
        is_complex,
    )
