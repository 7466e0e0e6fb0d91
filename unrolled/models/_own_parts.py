"""A user's own classes in a model file: each by its dotted name, with its attributes as data.

No constructor runs when one is rebuilt, so a class needs no convention to be saved.
"""

import inspect
import math
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from unrolled._utils.caches import Kept
from unrolled._utils.targets import TARGET, locate
from unrolled.errors import InputError

Plain = Callable[[Any], Any]

_OF_ANY_MODULE = frozenset(vars(nn.Module()))
_TORCH_MODULES = {
    f"{kind.__module__}.{kind.__qualname__}"
    for kind in vars(nn).values()
    if inspect.isclass(kind) and issubclass(kind, nn.Module)
}


def is_torch_module(name: str) -> bool:
    return name in _TORCH_MODULES


def described_own(part: Any, plain: Plain) -> dict[str, Any]:
    is_code = inspect.isroutine(part) or inspect.isclass(part)
    code = part if is_code else type(part)
    name = f"{code.__module__}.{getattr(code, '__qualname__', '')}"
    found = reduce(
        lambda x, key: getattr(x, key, None),
        name.split(".")[code.__module__.count(".") + 1 :],
        sys.modules.get(code.__module__),
    )
    if is_code and found is not code:  # as PyTorch's functions are known by another name
        name = f"{code.__module__}.{code.__name__}"
        found = getattr(sys.modules.get(code.__module__), code.__name__, None)
    if found is not code or not (is_code or hasattr(part, "__dict__")):
        raise InputError(
            f"{code.__name__} is not one of the library's parts, and a file cannot name it. "
            "Define it at the top level of a module, or keep this network by its state_dict"
        )
    if is_code:
        return {TARGET: name}
    entry: dict[str, Any] = {TARGET: name}
    attributes = {key: x for key, x in vars(part).items() if not isinstance(x, Kept)}
    if isinstance(part, nn.Module):
        attributes = {key: x for key, x in attributes.items() if key not in _OF_ANY_MODULE}
        stored = part.state_dict().keys()
        buffers = dict(part.named_buffers(recurse=False))
        entry["parameters"] = {key: _outline(x) for key, x in vars(part)["_parameters"].items()}
        entry["buffers"] = {key: _outline(x) for key, x in buffers.items() if key in stored}
        entry["constants"] = {key: plain(x) for key, x in buffers.items() if key not in stored}
        entry["children"] = [[key, plain(x)] for key, x in vars(part)["_modules"].items()]
        attributes |= {key: None for key, x in vars(part)["_buffers"].items() if x is None}
    return entry | {"attributes": {key: plain(x) for key, x in attributes.items()}}


def own_from(entry: dict[str, Any], made: Plain, room: int) -> Any:
    """Its tensors are set afterwards, and may hold `room` numbers. The name must be allowed."""
    code = locate(entry[TARGET])
    if "attributes" not in entry:
        return code
    part = object.__new__(code)
    if isinstance(part, nn.Module):
        nn.Module.__init__(part)
        outlines = [x for x in (*entry["parameters"].values(), *entry["buffers"].values()) if x]
        if sum(math.prod(outline["shape"]) for outline in outlines) > room:
            raise InputError("it would hold too many numbers")
        for key, x in entry["parameters"].items():
            part.register_parameter(key, x and nn.Parameter(_empty(x), x["is_learned"]))
        for key, outline in entry["buffers"].items():
            part.register_buffer(key, _empty(outline))
        for key, value in entry["constants"].items():
            part.register_buffer(key, made(value), persistent=False)
        for key, value in entry["children"]:
            part.add_module(key, made(value))
    names = entry["attributes"].keys() - (_OF_ANY_MODULE if isinstance(part, nn.Module) else set())
    vars(part).update({key: made(entry["attributes"][key]) for key in names})
    return part


def _outline(x: Tensor | None) -> dict[str, Any] | None:
    if x is None:
        return None
    dtype = str(x.dtype).removeprefix("torch.")
    return {"shape": list(x.shape), "dtype": dtype, "is_learned": x.requires_grad}


def _empty(outline: dict[str, Any]) -> Tensor:
    return torch.zeros(outline["shape"], dtype=vars(torch)[outline["dtype"]])
