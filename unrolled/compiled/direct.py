"""The calls that need no PyTorch, from named arrays to an answer."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.tensors import as_array, is_transformed
from unrolled.compiled.answers import Answer, Call
from unrolled.compiled.finishing import require_sound
from unrolled.compiled.form import Array
from unrolled.compiled.given import Given, form_of
from unrolled.compiled.inputs import AffineMap, Inputs
from unrolled.compiled.runner import Runner
from unrolled.compiled.settings import MOST_ITERATIONS, SplittingSettings

_ARRAY, _FLOAT, _CPU = np.ndarray, np.dtype(np.float64), torch.device("cpu")


class Direct:
    def __init__(self, runner: Runner, inputs: Inputs, call: Call) -> None:
        self.runner, self.inputs, self.engine, kernels = (
            runner,
            inputs,
            runner.engine,
            runner.kernels,
        )
        self.cold, self.rows = kernels.COLD, kernels.data_of(runner.form.some([0]))
        self.flat = [x.ravel() for x in self.rows]
        used = [(slot, inputs.maps[x]) for slot, x in enumerate(kernels.FIELDS) if x in inputs.maps]
        self.plain = [(slot, own.names[0]) for slot, own in used if own.matrix is None]
        self.mapped = [
            (slot, own.names, kernels.NativeMap(own, kernels.FIELDS[slot]))
            for slot, own in used
            if own.matrix is not None
        ]
        self.constant = inputs.maps.get("constant")
        self.offset, self.tol = (
            runner.form.constant[0, 0].item(),
            0.0 if call.is_fixed else call.tol,
        )
        matrices = [x for x in "PA" if x in inputs.maps and inputs.maps[x].matrix is None]
        # ADMM could stop at a saddle point, where the active-set method would see a bad pivot.
        self.checks_P = "P" in matrices and isinstance(runner.method, SplittingSettings)
        is_whole = (
            all(getattr(runner.form, x).is_whole for x in matrices) and not self.engine.scatters
        )
        self.is_simple = is_whole and not self.checks_P
        self.limits = [self.engine.first_limit(x, MOST_ITERATIONS) for x in (self.cold, np.ones(1))]
        self.count = len(inputs.shapes) if self.is_simple else -1
        self.checks = [
            (name, shape, [slot for slot, own in self.plain if own == name])
            for name, shape in inputs.shapes.items()
        ]
        self.signs = list(inputs.signs.items())
        self.defaults = {
            key: x.reshape(inputs.shapes[key])
            for key, x in inputs.defaults.items()
            if self.is_simple
        }
        self.warm_call, self.is_vector = call, len(call.layout.shape) == 1
        self.cold_call = call._replace(layers=self.engine.layers_before(self.cold, MOST_ITERATIONS))

    def on_one(self, named: dict[str, Any], start: Any) -> Answer | None:
        """None unless each input is one sample in float64, and the kernels solve it."""
        if len(named) != self.count:
            named = self.defaults | named
            if len(named) != self.count:
                return None
        data, first, engine = self.flat.copy(), self.cold, self.engine
        for name, shape, slots in self.checks:
            value = named.get(name)
            # A dtype that has been through a pickle is equal to NumPy's own, but is another object.
            if (
                type(value) is not _ARRAY
                or value.shape != shape
                or not value.flags.carray
                or (value.dtype is not _FLOAT and value.dtype != _FLOAT)
            ):
                return None
            for slot in slots:
                data[slot] = value if len(shape) == 1 else value.ravel()
        for name, sign in self.signs:
            if (sign * named[name]).min() < 0:
                return None
        if start is not None:
            first = getattr(start, "rows", None)
            if type(first) is not np.ndarray or first.shape != (engine.width,):
                return None
        for slot, names, native in self.mapped:
            data[slot] = native(_joined(named, names), 1)
        out = np.empty(engine.width)
        if engine.on_flat(
            data, first, out, self.tol, self.limits[start is not None], engine.finish
        ):
            return None
        constant = (
            self.offset
            if self.constant is None
            else partial(_constant, self.constant, _joined(named, self.constant.names).copy(), ())
        )
        call = self.cold_call if start is None else self.warm_call
        if not self.is_vector:
            return Answer.of(out, call, constant)
        answer = object.__new__(Answer)
        own = answer.__dict__
        own["x"], own["rows"], own["call"], own["constant"] = out[: call.n], out, call, constant
        return answer

    def on_one_tensor(self, named: dict[str, Any], problem: Any) -> Answer | None:
        """The same for tensors with no gradient, which may have a batch of one."""
        if is_transformed():
            return None
        arrays, is_batch = {}, False
        for name, value in named.items():
            shape = self.inputs.shapes.get(name)
            if (
                type(value) is not torch.Tensor
                or shape is None
                or value.requires_grad
                or not value.is_cpu
                or value.dtype is not torch.float64
                or value.is_sparse
            ):
                return None
            array = value.numpy()
            is_own_batch = array.ndim == len(shape) + 1 and len(array) == 1
            arrays[name], is_batch = (
                array[0, ...] if is_own_batch else array,
                is_batch or is_own_batch,
            )
        if not arrays or (found := self.on_one(arrays, None)) is None:
            return None
        call = Call(*found.call[:5], torch.float64, _CPU, problem)
        return Answer.of(found.rows[None] if is_batch else found.rows, call, found.constant)

    def on_batch(self, data: Given, start: Array | None, call: Call, most: int) -> Answer:
        runner, values, fields, count = (
            self.runner,
            data.values,
            self.rows.copy(),
            math.prod(data.samples),
        )
        tol = None if call.is_fixed else call.tol
        if self.checks_P:
            require_sound(form_of(data, self.inputs, runner.form))
        for slot, name in self.plain:
            fields[slot] = values[name]
        for slot, names, native in self.mapped:
            joined = _stacked(values, names)
            fields[slot] = native(joined.ravel(), len(joined)).reshape(len(joined), -1)
        first, status = self.cold if start is None else start, None
        out, missed = self.engine(
            fields, count, first, tol or 0.0, self.engine.first_limit(first, most)
        )
        layers = self.engine.layers_before(first, most)
        if missed:
            rows, layers = runner.resumed(fields, out, first, tol, most), 0
            status = in_full_precision(runner.completed)(
                form_of(data, self.inputs, runner.form), rows, tol, most
            )
        constant = (
            self.offset
            if self.constant is None
            else partial(
                _constant, self.constant, _stacked(values, self.constant.names).copy(), data.samples
            )
        )
        call = call._replace(layers=layers) if layers else call
        return Answer.of(
            out.reshape(*data.samples, -1),
            call,
            constant,
            None if status is None else status.reshape(data.samples),
        )


def _joined(named: Mapping[str, Array], names: tuple[str, ...]) -> Array:
    return (
        named[names[0]].ravel()
        if len(names) == 1
        else np.concatenate([named[x].ravel() for x in names])
    )


def _stacked(values: Mapping[str, Array], names: tuple[str, ...]) -> Array:
    if len(names) == 1:
        return values[names[0]]
    count = max(len(values[name]) for name in names)
    return np.hstack([np.broadcast_to(values[x], (count, values[x].shape[1])) for x in names])


def _constant(own: AffineMap, joined: Array, samples: tuple[int, ...]) -> Array:
    finite = np.nan_to_num(np.atleast_2d(joined), posinf=0, neginf=0)  # a bound has no part in it
    values = as_array(own._replace(names=("",))({"": torch.from_numpy(finite)}))[:, 0]
    return np.broadcast_to(values, math.prod(samples)).reshape(samples)
