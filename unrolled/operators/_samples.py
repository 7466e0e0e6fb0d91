"""Finding how a caller's data divide into the samples that their operator takes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled._utils.arguments import as_tensor
from unrolled._utils.warning import warn
from unrolled.errors import AdjointError, InputError
from unrolled.operators._algebra import LinearMap, Reshape
from unrolled.operators._base import Operator
from unrolled.operators._external import is_external
from unrolled.operators._matrices import as_operator


class OnSamples(NamedTuple):
    operator: Operator
    values: Tensor
    """The data as a batch."""
    unknown: tuple[int, ...]
    """The shape of one sample of the operator's input."""
    samples: tuple[int, ...]
    """The caller's leading axes, which count the samples."""


def on_samples(source: Any, values: Tensor, is_whole: bool) -> OnSamples:
    """A sample is as many of the last axes of `values` as the operator takes.

    Where that leaves a choice, it is the most if `is_whole`, and otherwise the fewest.
    """
    is_matrix, is_physics = hasattr(source, "shape"), hasattr(source, "A_adjoint")
    if is_matrix and not is_external(source):  # it takes only its own dtype
        source = as_tensor(source, "the operator").to(values.device)
        values = values.to(torch.promote_types(values.dtype, source.dtype))
        source = source.to(values.dtype)
    operator, errors = as_operator(source), list[Exception]()
    counts = list(range(1, values.ndim + 1))
    if is_physics:  # whose first axis is always the batch
        counts = [max(values.ndim - 1, 1)]
    padded = [] if is_physics or is_matrix else [values.ndim + 1, values.ndim + 2]  # with ones
    for count in (counts[::-1] if is_whole else counts) + padded:
        sample = (1,) * (count - values.ndim) + tuple(values.shape[-count:])
        batch = values.reshape(-1, *sample)
        own = Reshape((batch[0].numel(),), sample) @ operator if is_matrix else operator
        try:
            return OnSamples(own, batch, _unknown(own, batch), tuple(values.shape[:-count]))
        except AdjointError as error:
            if is_physics:
                warn(f"{error}, and that one was used")
                own = LinearMap(source.A, source.A_adjoint(batch[:1]))
                return OnSamples(own, batch, _unknown(own, batch), tuple(values.shape[:-count]))
            errors.insert(0, error)
        except (ValueError, RuntimeError, IndexError) as error:
            errors.append(error)
    if isinstance(errors[0], AdjointError):
        raise errors[0]
    raise InputError(f"the operator does not suit data of {tuple(values.shape)}: {errors[0]}")


@torch.no_grad()
def _unknown(operator: Operator, values: Tensor) -> tuple[int, ...]:
    x = operator.adjoint(values)
    if (again := operator(x)).shape != values.shape:
        raise InputError(f"it gives {tuple(again.shape[1:])} for each sample")
    return tuple(x.shape[1:])
