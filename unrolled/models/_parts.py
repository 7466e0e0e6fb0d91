"""A network of the library's parts as plain data: each part's kind, and its arguments."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled import accelerations, regularisers, schedules, steps
from unrolled._utils.plugins import Registry
from unrolled._utils.targets import TARGET
from unrolled.core import Layer, Network, Units
from unrolled.errors import InputError
from unrolled.models._own_parts import described_own, own_from
from unrolled.operators import Dense, FilterBank, FiniteDifferences, Identity
from unrolled.schedules import (
    RANGES,
    Learned,
    Own,
    Schedule,
    Theorem,
    depth_of,
    put_theorem,
    set_depth,
    theorem_of,
    theorems,
)
from unrolled.solver import DEFAULT_PARTS

KINDS: Registry[str, type] = Registry()
"""By the name that files hold."""
_NAMES: dict[type, str] = {}
_THEOREMS = {name: x for name, x in vars(theorems).items() if isinstance(x, Theorem)}
_RANGES = {within.__name__: within for within in RANGES.values()}
# A file is untrusted, so it must not be able to ask for more memory than a real network needs.
_LIMITS = {"size": 31, "count": 1024, "filters": 1024, "channels": 1024, "memory": 1024}
_LIMITS |= {"length": 2000, "ndim": 3}
_MOST_LEVELS, _MOST_NUMBERS = 4096, 100_000_000

_CONTAINERS: dict[str, Callable[[Any], Any]] = {"tuple": tuple, "dict": dict, "array": Tensor.numpy}
# The arguments that a part does not keep under their own names. Its tensors are set afterwards.
_ARGUMENTS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "Network": lambda x: {"layers": list(x)},
    "Units": lambda x: {"gain": 1.0},
    "Constant": lambda x: {"value": x.value.item()},
    "Table": lambda x: {"values": x.table.tolist()},
    "Power": lambda x: {"scale": 1.0, "cap": x.cap if x.cap < math.inf else None},
    "Vanishing": lambda x: {"damping": 1.0},
    "Learned": lambda x: {"within": x.within.__name__},
    "Firm": lambda x: {"reach": 4.0},
    "Spline": lambda x: {"channels": x.offsets.shape[1], "knots": x.knots.tolist()},
    "FiniteDifferences": lambda x: {"boundary": "periodic" if x.periodic else "reflect"},
    "FilterBank": lambda x: {"norm": vars(x)["_nominal_norm"]},
}
# The children that their constructors make. Each is described too, as layers may share it.
_CHILDREN = {"Power": ["scale"], "Vanishing": ["damping"]}


def register_part(
    kind: type, arguments: Callable[[Any], dict[str, Any]] | None = None, name: str | None = None
) -> None:
    """Lets a file hold it. `arguments` gives those that it does not keep under their own names."""
    name = name or kind.__name__
    KINDS[name], _NAMES[kind] = kind, name
    if arguments is not None:
        _ARGUMENTS[name] = arguments


for _home in (accelerations, regularisers, schedules, steps):
    for _kind in map(vars(_home).get, _home.__all__):  # which loads no application
        if inspect.isclass(_kind) and not issubclass(_kind, tuple):
            register_part(_kind)
for _kind in (Network, Layer, Units, Learned, Identity, FiniteDifferences, Dense, FilterBank):
    register_part(_kind)
for _name, _kind in {"Sweep": steps.ProximalADMM, **DEFAULT_PARTS}.items():
    register_part(_kind, name=_name)


def described_parts(network: Network) -> list[dict[str, Any]]:
    """Each part once, after those that it holds, which it names by their place in the list."""
    parts: list[dict[str, Any]] = []
    places: dict[int, int] = {}

    def plain(value: Any, is_own: bool = False) -> Any:
        """The library's parts take a list for a tuple; a user's may not."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | tuple):
            members = [plain(x, is_own) for x in value]
            return {"tuple": members} if is_own and isinstance(value, tuple) else members
        if isinstance(value, dict):
            return {"dict": [[plain(key, True), plain(x, True)] for key, x in value.items()]}
        if isinstance(value, np.ndarray):
            return {"array": plain(torch.tensor(value))}
        if isinstance(value, Tensor):
            numbers = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
            return {"tensor": numbers.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
        if id(value) not in places:
            if type(value) in _NAMES:
                parts.append(_described(value, plain))
            else:
                parts.append(described_own(value, partial(plain, is_own=True)))
            places[id(value)] = len(parts) - 1
        return {"part": places[id(value)]}

    plain(network)
    return parts


def _described(part: Any, plain: Callable[[Any], Any]) -> dict[str, Any]:
    name = _NAMES[type(part)]
    entry: dict[str, Any] = {"kind": name}
    arguments = _ARGUMENTS.get(name, lambda x: {})(part)
    if isinstance(part, Schedule):
        arguments = {"cap": part.cap} if name == "YosidaSchedule" else {}
        entry["rules"] = {key: plain(rule) for key, rule in part.rules.items()}
        found = [key for key, theorem in _THEOREMS.items() if theorem == theorem_of(part)]
        entry |= {"theorem": next(iter(found), None), "depth": depth_of(part)}
    elif type(part).__init__ not in (object.__init__, nn.Module.__init__):
        rest = [key for key in inspect.signature(type(part)).parameters if key not in arguments]
        arguments |= {key: getattr(part, key) for key in rest}
    entry["arguments"] = {key: plain(value) for key, value in arguments.items()}
    if name in _CHILDREN:
        entry["children"] = {key: plain(getattr(part, key)) for key in _CHILDREN[name]}
    return entry


def network_from(description: list[dict[str, Any]]) -> Network:
    """The network that `described_parts` describes, with its first weights. Its code is allowed."""
    parts: list[Any] = []
    numbers = 0

    def made(value: Any) -> Any:
        if not isinstance(value, dict):
            return list(map(made, value)) if isinstance(value, list) else value
        if "tensor" in value:
            dtype = vars(torch)[value["dtype"]]
            numbers = torch.tensor(value["tensor"], dtype=dtype.to_real())
            return torch.view_as_complex(numbers) if dtype.is_complex else numbers
        ((kind, content),) = value.items()
        return parts[content] if kind == "part" else _CONTAINERS[kind](made(content))

    for entry in description:
        if TARGET in entry:
            parts.append(part := own_from(entry, made, _MOST_NUMBERS - numbers))
            if isinstance(part, nn.Module):
                numbers += sum(x.numel() for x in (*part.parameters(False), *part.buffers(False)))
            continue
        if entry["kind"] not in KINDS:
            raise InputError(f"it names {entry['kind']!r}, which is not one of the library's parts")
        arguments = {key: made(value) for key, value in entry["arguments"].items()}
        _require_modest(arguments)
        rules = {key: made(value) for key, value in entry.get("rules", {}).items()}
        parts.append(part := _built(entry, arguments, rules))
        for key in _CHILDREN.get(entry["kind"], ()):
            setattr(part, key, made(entry["children"][key]))
        if isinstance(part, nn.Module) and not isinstance(part, Network | Layer | Schedule):
            numbers += sum(x.numel() for x in (*part.parameters(), *part.buffers()))
        if numbers > _MOST_NUMBERS:
            raise InputError(f"it would hold more than {_MOST_NUMBERS:,} numbers")
    if not isinstance(parts[-1], Network):
        raise InputError("its last part is not a network")
    return parts[-1]


def _built(entry: dict[str, Any], arguments: dict[str, Any], rules: dict[str, Any]) -> Any:
    name = entry["kind"]
    if name == "Learned":
        arguments["within"] = _RANGES[arguments["within"]]
    elif name == "Power" and arguments["cap"] is None:
        arguments["cap"] = math.inf
    elif isinstance(arguments.get("channels"), list):
        arguments["channels"] = tuple(arguments["channels"])
    elif name == "YosidaSchedule":
        arguments |= {"inertia": 0.0, "step_size": 1.0, "index": 1.0}
    part = KINDS[name](**arguments)
    if isinstance(part, Schedule):
        declared = {key for key, x in rules.items() if any(isinstance(y, Own) for y in x.modules())}
        if unknown := rules.keys() - RANGES.keys() - declared:
            raise InputError(f"it names unknown coefficients, {sorted(unknown)}")
        part.rules = nn.ModuleDict(rules)
        put_theorem(part, _THEOREMS.get(entry["theorem"]))
        if entry["depth"] is not None:
            set_depth(part, entry["depth"])
    return part


def _require_modest(arguments: dict[str, Any]) -> None:
    levels, knots = arguments.get("levels") or [0, 0, 0], arguments.get("knots") or []
    sizes = [(key, arguments.get(key), limit) for key, limit in _LIMITS.items()]
    sizes += [("levels", levels[2], _MOST_LEVELS)]
    sizes += [("the knots times the levels", len(knots) * (1 + levels[2]), 8 * _MOST_LEVELS)]
    sizes += [("the layers times the rows", math.prod(arguments.get("rows") or [0]), _MOST_NUMBERS)]
    for key, size, limit in sizes:
        if isinstance(size, int | float) and size > limit:
            raise InputError(f"{key} is {size}; the most allowed is {limit}")
