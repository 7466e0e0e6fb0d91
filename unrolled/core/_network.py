"""Stacks of layers."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unrolled._utils.checks import require_count
from unrolled._utils.tensors import map_tensors
from unrolled.accelerations import State
from unrolled.core._layer import Layer
from unrolled.errors import InputError
from unrolled.problems import Estimate, Problem

# Fewer would save memory, and more would save time.
_SEGMENTS = 5


class Network(nn.Module):
    """Layers that run in order, each on the state that the last one left.

        answer = layer_K ∘ … ∘ layer_1(start)

    `unroll` makes one from a single algorithm. Build one yourself when the layers differ.

    Args:
        layers: They must all have one kind of step, and one kind of acceleration.
        checkpoint: Whether to save memory in the backward pass. Only about log(depth) states are
            then kept, and the rest are computed again.

    Example:
        >>> network = Network(unrolled.algorithms.admm(penalty) for penalty in (0.5, 1.0, 2.0))
        >>> len(network.outputs(unrolled.problems.TVDenoising(torch.rand(1, 1, 8, 8), 0.1)))
        3
    """

    def __init__(self, layers: Iterable[Layer], checkpoint: bool = False) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)
        self.checkpoint = checkpoint
        kinds = {(type(layer.step), type(layer.acceleration)) for layer in self}
        if len(kinds) != 1:
            raise InputError("a network needs layers, all with one kind of step and acceleration")

    def __iter__(self) -> Iterator[Layer]:
        return cast(Iterator[Layer], iter(self.layers))

    def __len__(self) -> int:
        return len(self.layers)

    def __getitem__(self, index: int) -> Layer:
        return cast(Layer, self.layers[index])

    def forward(self, problem: Problem) -> Tensor:
        """The last layer's answer to `problem`."""
        return problem.answer(self.run(problem).estimate)

    def outputs(self, problem: Problem) -> list[Tensor]:
        """Every layer's answer to `problem`."""
        return [problem.answer(state.estimate) for state in self.states(problem)]

    def states(self, problem: Problem, start: Estimate | None = None) -> Iterator[State]:
        """The state after each layer, on `problem` from `start` or from the problem's own start."""
        return iterate(self.layers, problem, self[0].start(problem, start), self.checkpoint)

    def run(self, problem: Problem, start: Estimate | None = None) -> State:
        """The state after the last layer, on `problem` from `start` or from its own start."""
        return advance(list(self), problem, self[0].start(problem, start), self.checkpoint)


def unroll(
    layer: Layer,
    depth: int,
    *,
    learn: bool | Collection[str] = True,
    tied: bool | Collection[str] = False,
    levels: Sequence[float] | None = None,
    checkpoint: bool = False,
) -> Network:
    """Stack copies of a layer into a network whose coefficients can be trained.

    A learned coefficient is its rule's value, moved by an offset that starts at zero:

        coefficientₖ = move(rule(k), offsetₖ)

    So until it is trained, the network is the algorithm. Choose it when a fixed number of
    iterations must do as well as they can on your kind of data.

    Args:
        layer: The algorithm, as `unrolled.algorithms` gives it.
        depth: The number of layers.
        learn: The names of the coefficients to learn, or True for all that the algorithm has. The
            name "weight" adds a factor on the regulariser.
        tied: The learned coefficients that keep their rule and learn only its constants, or True
            for all. The others are free in every layer. It may also name the regulariser's
            "analysis" and "shrinkage", which the layers then share.
        levels: (lowest, highest, count). Learned coefficients then depend on the problem's level,
            such as the noise, and are interpolated between `count` values over that range.
        checkpoint: Whether to compute states again in the backward pass, to save memory.

    Returns:
        A `Network`.

    Example:
        >>> network = unroll(unrolled.algorithms.inertial_admm(), depth=5, learn=["step_size"])
        >>> problem = unrolled.problems.TVDenoising(torch.rand(4, 1, 16, 16), weight=0.1)
        >>> problem.objective(network(problem)).sum().backward()
        >>> len([p for p in network.parameters() if p.grad is not None])
        5
    """
    require_count(depth, "depth")
    if levels is not None and not (
        len(levels) == 3 and 0 < levels[0] < levels[1] and levels[2] >= 2
    ):
        raise InputError(f"levels must be (lowest, highest, count ≥ 2), not {list(levels)}")
    template = copy.deepcopy(layer)
    learned = _names(learn, list(template.schedule.rules))
    parts = dict(template.regulariser.named_children()) if template.regulariser else {}
    shared = _names(tied, [*learned, *parts])
    for name in shared:
        if name not in learned and name not in parts:
            raise InputError(f"cannot tie {name!r}: only {[*learned, *parts]} are learned")
    for name in learned:
        template.schedule.make_learnable(name, constants_only=name in shared, levels=levels)
    kept = [parts[name] if name in parts else template.schedule.rules[name] for name in shared]
    layers = [copy.deepcopy(template, {id(part): part for part in kept}) for _ in range(depth)]
    return Network(layers, checkpoint)


def iterate(
    layers: Iterable[nn.Module], problem: Problem, state: State, recompute: bool = False
) -> Iterator[State]:
    """The one loop, behind networks and the solver alike."""
    for layer in layers:
        if recompute and torch.is_grad_enabled():
            state = _checkpointed(partial(layer, problem), state)
        else:
            state = layer(problem, state)
        yield state


def advance(layers: list[Layer], problem: Problem, state: State, recompute: bool = False) -> State:
    """The state after `layers`. Recomputation is nested: segments, then segments of each."""
    if not (recompute and torch.is_grad_enabled()) or len(layers) <= _SEGMENTS:
        for state in iterate(layers, problem, state, recompute):  # noqa: B007, B020
            pass
        return state
    length = math.ceil(len(layers) / _SEGMENTS)
    for first in range(0, len(layers), length):
        segment = layers[first : first + length]
        state = _checkpointed(partial(advance, segment, problem, recompute=True), state)
    return state


class _Place(int):
    """Stands for a tensor, by its position among the arguments."""


def _checkpointed(function: Callable[[State], State], state: State) -> State:
    # Only tensors passed one by one are released to an enclosing checkpoint; a tuple is kept.
    # Each goes once, so that the recomputation sees the same aliases and takes the same branches.
    distinct: dict[int, Tensor] = {}
    map_tensors(lambda leaf: distinct.setdefault(id(leaf), leaf), state)
    places = {key: place for place, key in enumerate(distinct)}
    outline = map_tensors(lambda leaf: _Place(places[id(leaf)]), state)

    def run(*parts: Tensor) -> State:
        return function(map_tensors(parts.__getitem__, outline, kind=_Place))

    return checkpoint(run, *distinct.values(), use_reentrant=False)


def _names(choice: bool | Collection[str], everything: list[str]) -> list[str]:
    if isinstance(choice, bool):
        return everything if choice else []
    return [choice] if isinstance(choice, str) else list(dict.fromkeys(choice))
