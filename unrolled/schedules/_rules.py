"""Sequences in the iteration number k = 1, 2, …"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unrolled._utils.checks import require_choice, require_positive
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.schedules._coefficients import OWN_RANGES, RANGES, Range, positive

_NESTEROV_TERMS = 4096


class Rule(nn.Module):
    """A sequence of values, one for each iteration k = 1, 2, ….

    Subclass it, and give `forward`, for a schedule that the ready rules do not cover.
    """

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        """The values at the iterations `k`, for a problem at `level` if that matters."""
        raise NotImplementedError


RuleLike = Rule | float | Sequence[float]


def as_rule(value: RuleLike) -> Rule:
    if isinstance(value, Rule):
        return value
    if isinstance(value, Tensor) and value.ndim == 1 and len(value) > 1:
        warn(
            "a tensor of coefficients is a table by iteration, not one value for each "
            "sample; pass a list to say so"
        )
    is_table = isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0
    return Table(value) if is_table else Constant(value)  # type: ignore[arg-type]


class Constant(Rule):
    """The same value at every iteration. A plain number stands for this rule.

    Args:
        value: The value.
    """

    value: Tensor

    def __init__(self, value: float) -> None:
        super().__init__()
        self.register_buffer("value", _finite(value))

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        return self.value.to(k.dtype)


class Table(Rule):
    """Listed values for k = 1, 2, …, of which the last holds from there on.

    A plain list stands for this rule. Use it for a schedule that was tuned by hand.

    Args:
        values: The numbers, or for `history` the rows of numbers.
    """

    table: Tensor

    def __init__(self, values: Sequence[float] | Sequence[Sequence[float]] | Tensor) -> None:
        super().__init__()
        self.register_buffer("table", _finite(values))
        if self.table.ndim == 0 or len(self.table) == 0:
            raise InputError("a table needs at least one value")

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        return _look_up(self.table, k)


class Power(Rule):
    """A power of the iteration's number. Use it for a penalty that grows, or a term that fades.

        min(scale·(k + shift)^exponent, cap)

    Args:
        scale: The factor. It is the constant that a tied rule learns.
        exponent: The power.
        shift: Added to k, to carry on where earlier layers left off.
        cap: An upper limit.
    """

    def __init__(
        self, scale: float, exponent: float, shift: float = 0.0, cap: float = math.inf
    ) -> None:
        super().__init__()
        self.scale: Rule = Constant(scale)
        self.exponent, self.shift, self.cap = exponent, shift, cap

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        return self._at(k, self.scale(k, level))

    def _at(self, k: Tensor, scale: Tensor) -> Tensor:
        return (scale * (k + self.shift) ** self.exponent).clamp(max=self.cap)


class Vanishing(Rule):
    """Inertia that rises towards 1, which is Attouch's vanishing damping.

        1 − damping/(k + shift)^exponent

    Args:
        damping: α. A larger one means less inertia. It is the constant that a tied rule learns.
        exponent: The power of k.
        shift: Added to k.
        clamp: Whether to hold the early values at zero. Negative ones amplify errors.
    """

    _last: int | None = None  # the depth of the network that learns α as one constant

    def __init__(
        self, damping: float, exponent: float = 1.0, shift: float = 0.0, clamp: bool = True
    ) -> None:
        super().__init__()
        require_positive(damping, "damping")
        self.damping: Rule = Constant(damping)
        self.exponent, self.shift, self.clamp = exponent, shift, clamp

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        return self._at(k, self.damping(k, level))

    def _at(self, k: Tensor, damping: Tensor) -> Tensor:
        inertia = 1 - damping / (k + self.shift) ** self.exponent
        if not self.clamp:
            return inertia
        if self._last is None:
            return inertia.clamp(min=0)
        # Where the clamp holds every layer, α would have no gradient. It gets the last layer's.
        held = inertia + (inertia.clamp(min=0) - inertia).detach()
        return torch.where(k == self._last, held, inertia.clamp(min=0))


class Nesterov(Rule):
    """The inertia of Nesterov's method, which FISTA and Güler's methods use.

        (tₖ − less)/tₖ₊₁,   t₁ = 1,   tₖ₊₁² − tₖ₊₁ = tₖ²

    After 4096 terms t grows by ½ a step, a little slower, which keeps the rate's guarantee.

    Args:
        less: 1 gives the inertia, and 0 the correction of Güler's second method.
        shift: Added to k. The value is zero while k + shift is below 1.
    """

    terms: Tensor

    def __init__(self, less: float = 1.0, shift: int = 0) -> None:
        super().__init__()
        terms = [1.0]
        while len(terms) < _NESTEROV_TERMS:
            terms.append((1 + math.sqrt(1 + 4 * terms[-1] ** 2)) / 2)
        self.register_buffer("terms", _finite(terms), persistent=False)
        self.less, self.shift = less, shift

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        k = k + self.shift
        return (self._term(k) - self.less) / self._term(k + 1) * (k >= 1)

    def _term(self, k: Tensor) -> Tensor:
        return _look_up(self.terms, k) + (k - _NESTEROV_TERMS).clamp(min=0) / 2


class Own(Rule):
    """Declares a coefficient of your own, which a step or an acceleration reads as `c.NAME`.

    It is learned, tied, tuned and plotted as the library's coefficients are.

    Args:
        rule: A number, a list of numbers or a `Rule`.
        within: The range that it keeps while it is learned: "positive", "non_negative",
            "zero_to_one" or "real". A positive one is learned as a factor, and the others as sums.

    Example:
        >>> Schedule(step_size=1.0, anchor=Own(0.25, "zero_to_one"))(torch.tensor(1.0)).anchor
        tensor(0.2500)
    """

    def __init__(self, rule: RuleLike, within: str = "positive") -> None:
        super().__init__()
        require_choice(within, OWN_RANGES, "within")
        self.rule, self.within = as_rule(rule), within
        values = self.rule(torch.arange(1.0, 101, dtype=torch.float64), torch.ones(()))
        is_inside = OWN_RANGES[within](values, torch.zeros(())) == values
        if not is_inside.all() or (within == "positive" and (values <= 0).any()):
            raise InputError(f"the coefficient is not within {within!r}; choose another range")

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        values: Tensor = self.rule(k, level)
        return values


def range_of(name: str, rule: nn.Module) -> Range:
    return OWN_RANGES[rule.within] if isinstance(rule, Own) else RANGES[name]


class Learned(Rule):
    """A rule moved by a learned offset. The offset starts at zero, so the rule is unchanged.

    With `levels` = (lowest, highest, count) there is one offset at each of `count` levels in
    geometric progression, and the values between are interpolated.
    """

    def __init__(
        self, rule: Rule, within: Range = positive, levels: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        self.rule, self.within = rule, within
        self.levels = None if levels is None else tuple(levels)
        shape = rule.table.shape[1:] if isinstance(rule, Table) else ()
        if shape:  # rows of coefficients, which do not depend on the level
            self.levels = None
        self.offset = nn.Parameter(torch.zeros(shape))
        if self.levels is not None:
            self.by_level = nn.Parameter(torch.zeros(int(self.levels[2])))

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        by_level = None if self.levels is None else self.by_level
        return self._moved(self.rule(k, level), self.offset, by_level, level)

    def _moved(
        self, value: Tensor, offset: Tensor, by_level: Tensor | None, level: Tensor | None
    ) -> Tensor:
        offset = offset.to(value.dtype)
        if by_level is None or self.levels is None:
            return self.within(value, offset)
        at_levels = self.within(value[..., None], offset[..., None] + by_level.to(value.dtype))
        return (at_levels * level_weights(level, self.levels)).sum(-1)


def by_layer(rules: Sequence[Rule], counts: Tensor, level: Tensor | None) -> Tensor:
    """Each layer's rule at its own k: (depth, N), or (depth, 1) if the samples agree.

    Rules of one kind are evaluated all at once, as small operations are costly in autograd.
    """
    first: Any = rules[0]
    kind = type(first)
    settings = _SETTINGS.get(kind, lambda rule: None)
    if kind not in _SETTINGS or any(
        type(rule) is not kind or settings(rule) != settings(first) for rule in rules
    ):
        values = [rule(k, level) for rule, k in zip(rules, counts, strict=True)]
        return torch.stack(torch.broadcast_tensors(*values)).reshape(len(rules), -1)

    def each(name: str) -> list[Any]:
        # A module finds its parts only after the usual lookup has failed, which is slow.
        return [rule.__getattr__(name) for rule in rules]

    if kind is Constant:
        return torch.stack(each("value")).to(counts.dtype)[:, None]
    if kind is Learned:
        by_level = torch.stack(each("by_level"))[:, None] if first.levels else None
        table = by_layer(each("rule"), counts, level)
        return first._moved(table, torch.stack(each("offset"))[:, None], by_level, level)
    constants = by_layer(each("scale" if kind is Power else "damping"), counts, level)
    return first._at(counts[:, None], constants)


_SETTINGS: dict[type, Callable[[Any], object]] = {
    Constant: lambda rule: None,
    Learned: lambda rule: (rule.within, rule.levels),
    Power: lambda rule: (rule.exponent, rule.shift, rule.cap),
    Vanishing: lambda rule: (rule.exponent, rule.shift, rule.clamp, rule._last),
}


def damping_of(rule: Rule, k: Tensor, level: Tensor | None) -> Tensor | None:
    """The α at which a rule that began as `Vanishing` gives its value at `k`; or else None."""
    base = rule.rule if isinstance(rule, Learned) else rule
    if not isinstance(base, Vanishing):
        return None
    inertia = rule(k, level)
    implied = (1 - inertia) * (k + base.shift) ** base.exponent
    return torch.where(inertia == base(k, level), base.damping(k, level), implied)


def level_weights(level: Tensor | None, levels: Sequence[float]) -> Tensor:
    """Weights (N, count) that interpolate linearly in the logarithm of the level."""
    if level is None:
        raise InputError("these coefficients depend on a level, and the problem has none")
    lowest, highest, count = levels
    position = (level.clamp(lowest, highest) / lowest).log()
    position = position * ((count - 1) / math.log(highest / lowest))
    knots = torch.arange(int(count), device=level.device)
    return torch.relu(1 - (position[..., None] - knots).abs())


def _look_up(table: Tensor, k: Tensor) -> Tensor:
    # index_select, as indexing by a 0-d tensor would read it on the host
    rows = table.index_select(0, (k.clamp(1, len(table)) - 1).long().reshape(-1))
    return rows.reshape(k.shape + table.shape[1:]).to(k.dtype)


def _finite(values: object) -> Tensor:
    try:
        tensor = torch.as_tensor(values, dtype=torch.float64).detach().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"a coefficient must be a number or a list, not {values!r}") from error
    if not tensor.isfinite().all():
        raise InputError(f"a coefficient must be finite, not {values!r}")
    return tensor
