"""A network's first coefficients for a family of problems, found by search.

Gradients cannot do this: far from a good penalty the loss is flat, and the way there may be ten
decades long.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial

import torch

from unrolled.core import Network, Units, row_penalties
from unrolled.problems import Problem
from unrolled.schedules import Learned, is_factor

_DECADES = 12
_FACTOR_SHIFTS = (-3.0, -1.5, -0.5, 0.5, 1.5, 3.0)
_ADDED_SHIFTS = (0.1, 0.3)
_ROUNDS = 2
_LEAST_GAIN = 1e-3  # in the logarithm of the error; less may be rounding
_DELICATE = ("memory", "proximal_weight")
_SHARES, _MOST_HARM = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6), 0.01


@torch.no_grad()
def calibrate(network: Network, problems: Iterable[Problem], loss: Callable[[], float]) -> None:
    """Give the layers `Units` with the best gain, then shift each coefficient in all alike."""
    if any(layer.units is not None or "step_size" not in layer.schedule.rules for layer in network):
        return
    units = Units(rows=_rows_to_learn(network, problems)).to(next(network.buffers()).device)
    for layer in network:
        layer.units = units
    least = math.inf

    def keep_best(changes: Iterable[Callable[[], object]], *tensors: torch.Tensor) -> None:
        nonlocal least
        best = first = [x.clone() for x in tensors]
        for change in changes:
            _set(tensors, first)
            change()
            if (value := loss()) < least - _LEAST_GAIN:
                least, best = value, [x.clone() for x in tensors]
        _set(tensors, best)

    def tune_gain(exponents: Iterable[float]) -> None:
        keep_best((partial(units.gain.mul_, 10.0**x) for x in exponents), units.gain)

    def shift(offsets: Iterable[torch.Tensor], amount: float) -> None:
        before = _typical_step(network)
        for offset in offsets:
            offset += amount
        units.gain *= before / _typical_step(network)

    tune_gain(sorted(range(-_DECADES, _DECADES + 1), key=abs))
    for _ in range(_ROUNDS):
        tune_gain((-0.5, -0.25, 0.25, 0.5))
        for name in network[0].schedule.rules:
            rules = _learned(network, name)
            if rules:
                offsets = [rule.offset for rule in rules]
                amounts = _FACTOR_SHIFTS if is_factor(rules[0].within) else _ADDED_SHIFTS
                keep_best((partial(shift, offsets, x) for x in amounts), units.gain, *offsets)
    tune_gain((-0.2, -0.1, 0.1, 0.2))


def _rows_to_learn(network: Network, problems: Iterable[Problem]) -> tuple[int, int] | None:
    """They are learned where the step size is, in a family whose members have the same rows."""
    found = (row_penalties(problem, network[0].step) for problem in problems)
    count, *others = {0 if weights is None else weights.shape[1] for weights in found}
    return (
        (len(network), count) if count and not others and _learned(network, "step_size") else None
    )


@torch.no_grad()
def slowed_parameters(
    network: Network, loss: Callable[[], float], rate: float
) -> list[tuple[list[torch.nn.Parameter], float]]:
    """Those that do harm as they jitter about their bound, with a share of `rate` that is safe."""
    slowed = []
    for name in _DELICATE:
        if offsets := [rule.offset for rule in _learned(network, name)]:
            first, before = [x.clone() for x in offsets], loss()
            for share in _SHARES:
                _set(offsets, [x + share * rate for x in first])
                if loss() < before + _MOST_HARM:
                    break
            _set(offsets, first)
            slowed.append((offsets, share))
    return slowed


def _learned(network: Network, name: str) -> list[Learned]:
    rules = [layer.schedule.rules[name] for layer in network if name in layer.schedule.rules]
    parts = dict.fromkeys(part for rule in rules for part in rule.modules())
    return [
        x for x in parts if isinstance(x, Learned) and x.offset.requires_grad and not x.offset.ndim
    ]


def _typical_step(network: Network) -> float:
    one = next(network.buffers()).new_ones((), dtype=torch.float64)
    steps = [layer.schedule(k * one, one).step_size for k, layer in enumerate(network, 1)]
    return math.exp(sum(math.log(step) for step in steps) / len(steps))


def _set(tensors: Iterable[torch.Tensor], values: list[torch.Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)
