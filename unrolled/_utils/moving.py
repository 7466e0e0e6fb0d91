"""Copies of plain objects on another device."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

Part = TypeVar("Part")


def moved(part: Part, device: torch.device | str, kinds: tuple[type, ...]) -> Part:
    """A copy with its tensors on `device`, and so for the objects of these `kinds` within it."""

    def move(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(device)
        if isinstance(value, torch.nn.Module):
            return copy.deepcopy(value).to(device)
        if isinstance(value, kinds):
            return value.to(device) if hasattr(value, "to") else moved(value, device, kinds)
        if type(value) is dict:
            return {key: move(each) for key, each in value.items()}
        if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
            return getattr(value, "_make", type(value))(map(move, value))
        return value

    twin = copy.copy(part)
    vars(twin).update(move(vars(part)))
    return twin
