"""A call's arguments, checked and flattened."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.arguments import as_sparse_tensor, as_tensor, is_sparse_matrix
from unrolled._utils.tensors import as_array
from unrolled.compiled.answers import Answer
from unrolled.compiled.form import SCORES, Array, Entries, Form
from unrolled.compiled.inputs import Inputs
from unrolled.compiled.reading import Layout
from unrolled.errors import InputError
from unrolled.problems import Estimate
from unrolled.solver import Solution


class Given(NamedTuple):
    values: dict[str, Any]
    """Each is (N or 1, its size) in float64: an array, or a tensor if `needs_torch`."""
    samples: tuple[int, ...]
    dtype: Any
    device: Any
    """None if no input is a tensor."""
    needs_torch: bool
    """Whether any has a gradient, or is on another device."""


def given(named: Mapping[str, Any], inputs: Inputs, form: Form | None) -> Given:
    """A `form` says how its matrices are stored, where those are inputs."""
    for name in named.keys() - inputs.shapes.keys():
        raise InputError(f"there is no input {name!r}; the inputs are {', '.join(inputs.shapes)}")
    values: dict[str, Any] = {}
    batches, device, is_single, needs_torch = {}, None, bool(named), False
    for name, shape in inputs.shapes.items():
        if (value := named.get(name)) is None:
            if name not in inputs.defaults:
                raise InputError(f"the input {name!r} is missing; its shape is {shape}")
            values[name] = inputs.defaults[name][None]
            continue
        if isinstance(value, Tensor):
            if device not in (None, value.device):
                raise InputError(f"the inputs are on several devices: {device} and {value.device}")
            device, is_single = value.device, is_single and value.dtype is torch.float32
            needs_torch |= not value.is_cpu or (value.requires_grad and torch.is_grad_enabled())
        elif hasattr(value, "dtype"):
            is_single = is_single and value.dtype == np.float32
        pattern = (
            getattr(form, name, None)
            if name in inputs.maps and inputs.maps[name].matrix is None
            else None
        )
        if isinstance(pattern, Entries) and not (pattern.is_whole and type(value) is np.ndarray):
            batches[name], values[name] = _on_pattern(value, pattern, name)
        else:
            batches[name], values[name] = _flat(value, shape, name)
        if name in inputs.signs and (inputs.signs[name] * values[name] < 0).any():
            raise InputError(
                f"{name} must not be {'negative' if inputs.signs[name] > 0 else 'positive'}"
            )
    samples = _common(batches)
    for name, value in values.items():
        if 1 < len(value) < math.prod(samples):
            places = np.broadcast_to(np.arange(len(value)).reshape(batches[name]), samples)
            value = value[places.flatten()]
        values[name] = (
            torch.as_tensor(value).to(device, torch.float64) if needs_torch else _plain(value)
        )
    is_single = is_single and any(hasattr(x, "dtype") for x in named.values())
    dtypes = (None, np.float32) if device is None else (torch.float64, torch.float32)
    return Given(values, samples, dtypes[is_single], device, needs_torch)


def _plain(value: Any) -> Array:
    array: Array = as_array(value) if isinstance(value, Tensor) else value
    is_ready = array.dtype == np.float64 and array.flags.carray
    return array if is_ready else np.array(array, np.float64, order="C")


def _flat(value: Any, shape: tuple[int, ...], name: str) -> tuple[tuple[int, ...], Any]:
    if is_sparse_matrix(value):
        value = as_sparse_tensor(value, name).to_dense()
    if (
        isinstance(value, Tensor)
        and value.is_cpu
        and not value.requires_grad
        and value.dtype is torch.float64
    ):
        value = value.numpy()
    elif type(value) is not np.ndarray or value.dtype.kind not in "fiub":
        value = as_tensor(value, name)
        if value.is_complex():
            raise InputError(f"{name} must be real")
    own = tuple(value.shape)
    if not own and shape:  # a number stands for every entry
        return (), value.reshape(1, 1)[:, np.zeros(math.prod(shape), int)]
    if own[len(own) - len(shape) :] != shape:
        raise InputError(f"{name} must have shape {shape}, with any batch in front, not {own}")
    return own[: len(own) - len(shape)], value.reshape(-1, math.prod(shape))


def _on_pattern(value: Any, pattern: Entries, name: str) -> tuple[tuple[int, ...], Tensor]:
    matrix = as_sparse_tensor(value, name) if is_sparse_matrix(value) else as_tensor(value, name)
    if matrix.ndim < 2 or matrix.is_complex():
        raise InputError(f"{name} must be a real matrix of shape {pattern.shape}")
    return tuple(matrix.shape[:-2]), Entries.of(matrix).on_pattern_of(pattern, name)


def _common(batches: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    shapes = set(batches.values()) - {()}
    try:
        samples = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    except ValueError as error:
        sizes = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise InputError(f"the batches differ in size: {sizes}") from error
    if 0 in samples:
        raise InputError("the batch is empty")
    return samples


def start_rows(start: Any, layout: Layout, count: int) -> Array:
    """A warm start, as a row for each sample."""
    n, m = math.prod(layout.shape), layout.rows.size
    if "rows" in getattr(start, "__dict__", ()) and start.rows.shape[-1] == n + m + SCORES:
        assert isinstance(start, Answer)
        rows = _plain(start.rows).reshape(-1, n + m + SCORES)
    else:
        start = Estimate(start.x, None, start.dual) if isinstance(start, Solution) else start
        x, _, z = start if isinstance(start, Estimate) else (start, None, None)
        x = _plain(_flat(x, layout.shape, "start")[1])
        rows = np.zeros((len(x), n + m + SCORES))
        rows[:, :n] = x
        if z is not None:
            own = _plain(_flat(z, layout.rows.shape, "start's multiplier")[1])
            if len(own) not in (1, len(x)):
                raise InputError(f"start has {len(x)} samples, but its multiplier has {len(own)}")
            rows[:, n + layout.rows.ravel()] = own
        if not np.isfinite(rows).all():
            raise InputError("start contains NaN or infinite values")
    if len(rows) not in (1, count):
        raise InputError(f"start has {len(rows)} samples, but the batch has {count}")
    return rows if len(rows) == count else rows.repeat(count, 0)


def form_of(data: Given, inputs: Inputs, family: Form) -> Form:
    values = {name: torch.as_tensor(value) for name, value in data.values.items()}
    for name, value in values.items():
        if not (~value.isnan() if inputs.is_bound(name) else value.isfinite()).all():
            raise InputError(f"{name} contains NaN or infinite values")
    found = {field: own(values) for field, own in inputs.maps.items()}
    return family.to(data.device or "cpu").with_fields(found, math.prod(data.samples))
