"""Stacks of layers."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, cast, overload

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unrolled._utils.caches import one_run
from unrolled._utils.checks import require_count
from unrolled._utils.tensors import as_real, map_tensors
from unrolled.accelerations import (
    Anderson,
    Guler,
    HessianDamping,
    Inertia,
    Kim,
    OnlineInertia,
    State,
)
from unrolled.core._family import Family
from unrolled.core._fast_paths import fused_answer
from unrolled.core._layer import Layer, require_problem
from unrolled.core._units import Units
from unrolled.errors import InputError
from unrolled.problems import Estimate, Problem
from unrolled.schedules import Coefficients, Rule, all_at_once, damping_of, rows_of, set_depth

# Fewer would save memory, and more would save time.
_SEGMENTS = 5
_COUNT_PLAINLY = (Anderson, Guler, HessianDamping, Inertia, Kim, OnlineInertia)  # k is the layer


class Network(nn.Module):
    """Layers that run in order, each on the state that the last one left.

        answer = layer_K ∘ … ∘ layer_1(start)

    `unroll` makes one from a single algorithm. Build one yourself when the layers differ. A slice,
    such as `network[:5]`, is a network that shares those layers.

    Args:
        layers: They must all have one kind of step, and one kind of acceleration.
        checkpoint: Whether to save memory in the backward pass. Only about log(depth) states are
            then kept, and the rest are computed again.

    Example:
        >>> network = Network(unrolled.algorithms.admm(penalty) for penalty in (0.5, 1.0, 2.0))
        >>> len(network.outputs(unrolled.problems.TVDenoising(torch.rand(1, 1, 8, 8), 0.1)))
        3
    """

    family: Family | None = None
    """What `fit` has noted of its problems. The network warns once of an unlike one."""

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

    @overload
    def __getitem__(self, index: int) -> Layer: ...
    @overload
    def __getitem__(self, index: slice) -> "Network": ...
    def __getitem__(self, index: int | slice) -> "Layer | Network":
        layer = list(self)[index]
        return Network(layer, self.checkpoint) if isinstance(layer, list) else layer

    def forward(self, problem: Problem, *, fused: bool | None = None) -> Tensor:
        """The last layer's answer to `problem`.

        Linearised layers on images have fused kernels, which agree with them to rounding. One runs
        under `torch.no_grad`, unless `fused` is False. With True it also runs when gradients are
        recorded, and then gives first derivatives only.
        """
        require_problem(problem)
        answer = None
        is_wanted = fused or (fused is None and not torch.is_grad_enabled())
        if is_wanted and not torch.compiler.is_compiling():
            answer = fused_answer(problem, self, bool(fused))
        if answer is not None:
            return answer
        with one_run():
            estimate = self.run(problem).estimate
            if self.family is not None:
                self.family.warn_if_unlike(problem, estimate)
        return problem.answer(estimate)

    def outputs(self, problem: Problem) -> list[Tensor]:
        """Every layer's answer to `problem`."""
        return [problem.answer(state.estimate) for state in self.states(problem)]

    def states(self, problem: Problem, start: Estimate | None = None) -> Iterator[State]:
        """The state after each layer, on `problem` from `start` or from the problem's own start."""
        require_problem(problem)
        layers, run = list(self), one_run()
        with run:
            tables = None if self._recomputes else planned(layers, problem)
            if tables is None:
                plan, state = None, layers[0].start(problem, start)
            else:
                plan = rows_of(tables, len(layers))
                start = problem.start if start is None else start
                state = layers[0]._at_rest(layers[0]._with(problem, start, plan[0]), start)
        return iterate(layers, problem, state, self.checkpoint, plan, run)

    def run(self, problem: Problem, start: Estimate | None = None) -> State:
        """The state after the last layer, on `problem` from `start` or from its own start."""
        with one_run():
            if self._recomputes:
                return advance(list(self), problem, self[0].start(problem, start), True)
            return _last(self.states(problem, start))

    @torch.no_grad()
    def coefficients(self, level: float | None = None) -> dict[str, Tensor]:
        """Each rule's value in every layer, at this `level` if the rules depend on one.

        For `ip_admm` they are s as "step_size", λₖ as "index", and "inertia". An inertia of the
        form 1 − α/k also gives α, as "damping". They are in the layers' `Units`, if those have any.
        """
        device = next(self.buffers(), torch.empty(0)).device
        at = None if level is None else torch.tensor(level, dtype=torch.float64, device=device)
        found: dict[str, list[Tensor]] = {}
        for number, layer in enumerate(self, 1):
            k = torch.tensor(number, dtype=torch.float64, device=device)
            rules = layer.schedule.rules
            values = {name: rule(k, at) for name, rule in rules.items()}
            if "inertia" in rules:
                values["damping"] = damping_of(cast(Rule, rules["inertia"]), k, at)
            for name, value in values.items():
                if value is not None:
                    found.setdefault(name, []).append(value)
        shared = {name: each for name, each in found.items() if len(each) == len(self)}
        return {name: torch.stack(values) for name, values in shared.items()}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """`fit` gives the layers `Units`, which a network that is made afresh lacks."""
        key = f"{prefix}layers.0.units."
        if f"{key}gain" in state and all(layer.units is None for layer in self):
            rows = state.get(f"{key}by_layer_and_row")
            units = Units(rows=None if rows is None else rows.shape)
            for layer in self:
                layer.units = units.to(next(self.buffers(), units.gain).device)
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def _recomputes(self) -> bool:
        return self.checkpoint and torch.is_grad_enabled()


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
            name "weight" adds a factor on the regulariser, and "damping" stands for "inertia".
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
    set_depth(template.schedule, depth)
    kept = [parts[name] if name in parts else template.schedule.rules[name] for name in shared]
    kept += [] if template.units is None else [template.units]
    layers = [copy.deepcopy(template, {id(part): part for part in kept}) for _ in range(depth)]
    return Network(layers, checkpoint)


def iterate(
    layers: Iterable[nn.Module],
    problem: Problem,
    state: State,
    recompute: bool = False,
    plan: Sequence[Coefficients] | None = None,
    run: AbstractContextManager[None] | None = None,
) -> Iterator[State]:
    """The one loop, behind networks and the solver alike."""
    run = run or one_run()
    for number, layer in enumerate(layers):
        with run:
            if plan is not None:
                state = layer(problem, state, coefficients=plan[number])
            elif recompute and torch.is_grad_enabled():
                state = _checkpointed(partial(layer, problem), state)
            else:
                state = layer(problem, state)
        yield state


def planned(layers: list[Layer], problem: Problem) -> Coefficients | None:
    """Every layer's coefficients, (depth, N or 1), if they are known beforehand.

    Finding them all at once saves many small operations, which are costly.
    """
    first, like = layers[0], problem.start.x.real
    counts_plainly = type(first.acceleration) in _COUNT_PLAINLY
    if not counts_plainly or any(
        type(x) is not Layer or x.units is not first.units for x in layers
    ):
        return None
    tables = all_at_once([layer.schedule for layer in layers], like, problem.level)
    if tables is None or first.units is None:
        return tables
    # The units may differ by sample, so a default must not pass for a column of layers.
    steps = as_real(tables.step_size, like) + torch.zeros_like(tables.k)
    scaled: Coefficients = first.units(problem, first.step, tables._replace(step_size=steps))
    return scaled


def answer_of(network: Network, problem: Problem, fused: bool | None) -> Tensor:
    """A subclass may have its own `forward`, which takes the problem alone."""
    answer: Tensor = network(problem, fused=fused) if type(network) is Network else network(problem)
    return answer


def _last(states: Iterator[State]) -> State:
    for state in states:  # noqa: B007
        pass
    return state


def advance(layers: list[Layer], problem: Problem, state: State, recompute: bool = False) -> State:
    """The state after `layers`. Recomputation is nested: segments, then segments of each."""
    if not (recompute and torch.is_grad_enabled()) or len(layers) <= _SEGMENTS:
        return _last(iterate(layers, problem, state, recompute)) if layers else state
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
    names = [choice] if isinstance(choice, str) else choice
    is_alias = "damping" not in everything and "inertia" in everything  # α sets the inertia
    return list(dict.fromkeys("inertia" if is_alias and x == "damping" else x for x in names))
