"""A solver in a model file: its form, inputs and settings. Its plans are made again on loading.

So a file holds no index that a kernel would trust, and serves any processor.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.compiled.finishing import require_sound
from unrolled.compiled.form import VECTORS, Entries, Form, Groups, Kind
from unrolled.compiled.inputs import AffineMap, Inputs
from unrolled.compiled.reading import Layout
from unrolled.compiled.runner import Runner
from unrolled.compiled.settings import ActiveSet, Layers, Rounds, SplittingSettings
from unrolled.compiled.solver import Solver
from unrolled.core import Network
from unrolled.errors import InputError
from unrolled.models import STORED_KINDS, Stored, network_of, network_parts

_RECORDS = {
    x.__name__: x
    for x in (
        ActiveSet,
        AffineMap,
        Groups,
        Entries,
        Form,
        Inputs,
        Layers,
        Layout,
        Rounds,
        SplittingSettings,
    )
}
_MOST_MEMORY, _MOST_SIZE = 1024, 10**7


def _parts(solver: Solver) -> tuple[dict[str, Any], dict[str, Tensor]]:
    tensors: dict[str, Tensor] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Network):
            description, own = network_parts(value)
            tensors.update({f"network.{name}": x for name, x in own.items()})
            return {"network": description}
        if isinstance(value, Tensor | np.ndarray):
            tensors[name := str(len(tensors))] = torch.tensor(np.ascontiguousarray(value)).reshape(
                value.shape
            )
            return {"tensor" if isinstance(value, Tensor) else "array": name}
        if hasattr(value, "_fields"):
            return {type(value).__name__: {key: plain(x) for key, x in value._asdict().items()}}
        if isinstance(value, dict):
            return {"dict": [[key, plain(x)] for key, x in value.items()]}
        if isinstance(value, tuple | list):
            return list(map(plain, value))
        return value.item() if isinstance(value, np.generic) else value

    runner, *rest = solver.__reduce__()[1]
    parts = runner.form, runner.layers, runner.method, runner.work, *rest
    names = "form", "layers", "method", "work", "inputs", "layout", "tol", "network", "seen"
    return dict(zip(names, map(plain, parts), strict=True)), tensors


def _solver(
    description: dict[str, Any], tensors: dict[str, Tensor], allow: Collection[str]
) -> Solver:
    def made(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(map(made, value)) if isinstance(value, list) else value
        ((kind, content),) = value.items()
        if kind in ("tensor", "array"):
            return tensors[content].clone() if kind == "tensor" else tensors[content].numpy().copy()
        if kind == "network":
            own = {
                key.removeprefix("network."): x
                for key, x in tensors.items()
                if key.startswith("network.")
            }
            return network_of(content, own, allow).requires_grad_(False)
        if kind == "dict":
            return {key: made(x) for key, x in content}
        return _RECORDS[kind](**{key: made(x) for key, x in content.items()})

    parts = {key: made(value) for key, value in description.items()}
    runner = Runner(*map(parts.pop, ("form", "layers", "method", "work")))
    if not _fits(runner, parts["inputs"], parts["layout"], parts["tol"]):
        raise InputError("its parts do not fit each other")
    require_sound(runner.form)
    return Solver(runner, **parts)


def _fits(runner: Runner, inputs: Inputs, layout: Layout, tol: float | None) -> bool:
    """Kernels check no index, so every size is checked here."""
    form, method, (m, n) = runner.form, runner.method, runner.form.A.shape
    fields, sizes = form.fields(), {name: math.prod(shape) for name, shape in inputs.shapes.items()}
    lengths = dict(zip(VECTORS, ([n], [m], [m], [0, 3 * m], [1], [0, n], [0, m]), strict=True))
    checks: list[Any] = [
        0 < min(m, n) <= max(m, n) < _MOST_SIZE,
        form.P.shape == (n, n),
        _is_sound(form.P),
        _is_sound(form.A),
    ]
    checks += [fields[key].shape[1] in allowed for key, allowed in lengths.items()]
    checks += [
        x.dtype == torch.float64 and x.ndim == 2 and len(x) in (1, form.samples)
        for x in fields.values()
    ]
    checks += [len(x) == 1 or key in inputs.maps for key, x in fields.items()]
    checks += [
        0 <= form.plain <= m,
        math.prod(layout.shape) == n,
        np.array_equal(np.sort(layout.rows, None), range(m)),
    ]
    checks += [min(x.size, x.groups) > 0 and Kind(x.kind) != Kind.TANGENT for x in form.blocks]
    checks += [
        not form.answers_with_y or m == n,
        tol is None or 0 < tol < math.inf,
        0 <= runner.work < math.inf,
    ]
    checks += [x.max() < n for x in (layout.variables or {}).values()]
    stored = sizes | {
        key: fields[key].shape[1] for key in sizes if inputs.maps.get(key, (0, 0))[1] is None
    }
    checks += [x.shape == (stored[key],) and x.dtype == float for key, x in inputs.defaults.items()]
    checks += [x.ndim == 2 and x.dtype == float for x in inputs.examples.values()]
    for key, own in inputs.maps.items():
        shape = fields[key].shape[1], sum(map(sizes.__getitem__, own.names))
        if own.matrix is None:
            checks += [
                len(own.names) == 1,
                shape[0] == shape[1]
                or (own.names[0] == key and inputs.shapes[key] == getattr(form, key).shape),
            ]
        else:
            checks += [
                own.matrix.shape == shape,
                _is_sound(own.matrix),
                getattr(own.offset, "shape", None) == shape[:1],
            ]
    for layers in filter(None, (runner.layers, getattr(method, "guess", None))):
        depth = len(layers.penalties)
        checks += [
            depth > 0,
            layers.penalties.shape == (depth, m),
            layers.table().shape == (depth, 5),
        ]
        checks += [layers.window in range(_MOST_MEMORY), (layers.penalties > 0).all()]
    if isinstance(method, SplittingSettings):
        checks += [method.penalties.shape == (m,), (method.penalties > 0).all()]
        checks += [method.memory in range(_MOST_MEMORY), method.interval in range(1, _MOST_MEMORY)]
    elif method is not None:
        checks += [
            not form.blocks,
            np.isin(method.equations, range(m)).all(),
            method.proximal.shape == (n,),
        ]
        checks += [
            len(set(method.equations)) == len(method.equations) * (not form.is_by_sample),
            0 < min(method.rounds[:2]) <= max(method.rounds[:2]) < 1,
        ]
    return all(checks)


def _is_sound(matrix: Entries) -> bool:
    pairs = zip(matrix[:2], matrix.shape, strict=True)
    is_within = all(
        x.dtype == np.int64 and x.shape == matrix.values.shape[1:] and ((x >= 0) & (x < size)).all()
        for x, size in pairs
    )
    return is_within and bool((np.diff(matrix.places) > 0).all())


STORED_KINDS["solver"] = Stored(Solver, _parts, _solver)
