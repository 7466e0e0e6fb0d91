"""A schedule: one rule for each coefficient, and the theorem that covers them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from unrolled.errors import InputError, TheoremWarning
from unrolled.schedules._coefficients import Coefficients, WithOwn
from unrolled.schedules._rules import (
    Constant,
    Learned,
    Own,
    Rule,
    RuleLike,
    Vanishing,
    as_rule,
    by_layer,
    range_of,
)

Values = Callable[[str, Sequence[float]], Tensor]
"""A coefficient's values, in float64, at some iteration numbers."""

_STRICTLY_POSITIVE = ("step_size", "relative_step", "relaxation", "weight", "average_weight")
_NON_NEGATIVE = ("index", "proximal_weight", "tikhonov")


class Theorem(NamedTuple):
    source: str
    conditions: Callable[[Values], Mapping[str, bool]]


@dataclass(frozen=True)
class Verdict:
    """Whether a schedule meets its theorem's conditions, as `Schedule.check` returns it.

    It is true when none has failed.

    Args:
        theorem: Where the theorem is stated.
        failed: The conditions that do not hold, in words.
    """

    theorem: str
    failed: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.failed

    def __str__(self) -> str:
        if self:
            return f"meets the conditions of {self.theorem}"
        return f"fails the conditions of {self.theorem}: it needs {'; '.join(self.failed)}"


class Schedule(nn.Module):
    """Gives the coefficients of each iteration.

        k ↦ Coefficients(k, name=rule(k), …)

    Use it to build your own `Layer`. Coefficients that it does not name keep their defaults.

    Args:
        **rules: For each field of `Coefficients` to set, a number, a list of numbers or a `Rule`.
            Any other name takes an `Own`.

    Example:
        >>> Schedule(step_size=[0.5, 2.0], inertia=0.1)(torch.tensor(2.0)).step_size
        tensor(2.)
    """

    _names = frozenset(Coefficients._fields) - {"k", "own"}

    def __init__(self, **rules: RuleLike) -> None:
        super().__init__()
        for name in rules.keys() - self._names:
            if not isinstance(rules[name], Own):
                raise InputError(
                    f"unknown coefficient {name!r}; choose from {sorted(self._names)}, or declare "
                    f"it as {name}=Own(value)"
                )
            if hasattr(Coefficients, name) or hasattr(nn.ModuleDict(), name):
                raise InputError(f"the name {name!r} is taken; call your coefficient another")
        self.rules = nn.ModuleDict({name: as_rule(rule) for name, rule in rules.items()})
        self._theorem: Theorem | None = None
        for name in self.rules:
            lowest = self._values(name, range(1, 101)).min().item()
            if name in _STRICTLY_POSITIVE and lowest <= 0:
                raise InputError(f"{name} must be positive, but is {lowest:g}")
            if name in _NON_NEGATIVE and lowest < 0:
                raise InputError(f"{name} must not be negative, but is {lowest:g}")

    def forward(self, k: Tensor, level: Tensor | None = None) -> Coefficients:
        """The coefficients at iteration `k`, for a problem at `level`."""
        return self._combined(k, {name: rule(k, level) for name, rule in self.rules.items()})

    def check(self) -> Verdict:
        """Test the current values against the theorem, as if this schedule ran for ever."""
        if self._theorem is None:
            return Verdict("any known theorem", ("a named algorithm's schedule",))
        if any(isinstance(rule, Learned) and rule.levels for rule in self.modules()):
            return Verdict(self._theorem.source, ("coefficients that ignore the level",))
        conditions = dict(self._theorem.conditions(self._values))
        conditions["the regulariser's weight unchanged"] = bool(
            (self._values("weight", [1e8]) == 1).all()
        )
        failed = tuple(condition for condition, holds in conditions.items() if not holds)
        return Verdict(self._theorem.source, failed)

    def with_theorem(self, theorem: Theorem) -> "Schedule":
        """This schedule, with the `theorem` that `check` tests. It warns if that fails already."""
        self._theorem = theorem
        verdict = self.check()
        if not verdict:
            warnings.warn(f"the schedule {verdict}", TheoremWarning, stacklevel=3)
        return self

    def make_learnable(
        self, name: str, constants_only: bool, levels: Sequence[float] | None
    ) -> None:
        """Give the coefficient `name` parameters, as `unroll` does.

        With `constants_only` they are its rule's constants, where it has some, and otherwise an
        offset to its value. `levels` makes them depend on the problem's level.
        """
        if name == "weight" and name not in self.rules:
            self.rules[name] = Constant(1.0)
        if name not in self.rules:
            choices = [*self.rules, "weight"]
            raise InputError(f"cannot learn {name!r}; this algorithm has {', '.join(choices)}")
        rule = cast(Rule, self.rules[name])
        constants = [key for key, part in rule.named_children() if isinstance(part, Constant)]
        # A learned scale could carry a relaxation past 2, so that takes the bounded offset.
        if constants_only and constants and name != "relaxation" and not isinstance(rule, Own):
            for key in constants:
                setattr(rule, key, Learned(getattr(rule, key), levels=levels))
        else:
            self.rules[name] = Learned(rule, range_of(name, rule), levels)

    def _combined(self, k: Tensor, values: dict[str, Tensor]) -> Coefficients:
        own = {name: values.pop(name) for name in list(values) if name not in self._names}
        kind = Coefficients if torch.compiler.is_compiling() and not own else WithOwn
        return kind(k, **values, own=own or None)

    @torch.no_grad()
    def _values(self, name: str, ks: Sequence[float]) -> Tensor:
        device = next((buffer.device for buffer in self.buffers()), None)
        k = torch.tensor(list(ks), dtype=torch.float64, device=device)
        if name not in self.rules:
            return torch.full_like(k, Coefficients._field_defaults[name])
        values: Tensor = self.rules[name](k)
        return values.expand_as(k) if values.ndim == 0 else values


class YosidaSchedule(Schedule):
    """Attouch's schedule (α, s, λₖ), as `ripa`, `pimm` and `ip_admm` use it (Attouch 2020, §3.2).

    The sum λₖ + s does three jobs:

        step_size = λₖ + s,   proximal_weight = 1/(λₖ + s),   relaxation = s/(λₖ + s)

    Args:
        inertia: The rule for the inertia, which in the paper is 1 − α/k.
        step_size: s.
        index: The Yosida index λₖ.
        cap: An upper limit on λₖ + s in its first two jobs.
    """

    _names = frozenset({"inertia", "step_size", "index", "weight"})

    def __init__(
        self, inertia: RuleLike, step_size: RuleLike, index: RuleLike, cap: float | None = None
    ) -> None:
        super().__init__(inertia=inertia, step_size=step_size, index=index)
        if cap is not None and not cap > 0:
            raise InputError(f"the penalty's cap must be positive, not {cap!r}")
        self.cap = cap

    def _combined(self, k: Tensor, values: dict[str, Tensor]) -> Coefficients:
        total = values["index"] + values["step_size"]
        penalty = total if self.cap is None else total.clamp(max=self.cap)
        return Coefficients(
            k,
            inertia=values["inertia"],
            relaxation=values["step_size"] / total,
            step_size=penalty,
            proximal_weight=1 / penalty,
            weight=values.get("weight", 1.0),
        )


def all_at_once(
    schedules: Sequence[Schedule], like: Tensor, level: Tensor | None
) -> Coefficients | None:
    """Schedule i at k = i + 1, as tables (depth, N or 1); None unless they are plain and alike."""
    if any(type(each) not in (Schedule, YosidaSchedule) for each in schedules):
        return None
    kinds = {(type(each), getattr(each, "cap", None), *each.rules) for each in schedules}
    first = schedules[0]
    if len(kinds) > 1 or "history" in first.rules:
        return None
    counts = torch.arange(1, len(schedules) + 1, dtype=like.dtype, device=like.device)
    rules = zip(*(each.rules.values() for each in schedules), strict=True)
    tables = [by_layer(cast(Sequence[Rule], each), counts, level) for each in rules]
    return first._combined(counts[:, None], dict(zip(first.rules, tables, strict=True)))


def rows_of(tables: Coefficients, depth: int) -> list[Coefficients]:
    """Each layer's part of what `all_at_once` gives."""

    def column(table: Any) -> Sequence[Any]:
        if isinstance(table, dict):
            rows = zip(*map(column, table.values()), strict=True)
            return [dict(zip(table, row, strict=True)) for row in rows]
        if isinstance(table, Tensor):
            return (table.squeeze(1) if table.ndim == 2 else table).unbind()
        return [table] * depth

    return [type(tables)(*row) for row in zip(*map(column, tables), strict=True)]


def set_depth(schedule: Schedule, depth: int) -> None:
    """Tell each rule that learns a constant α where its network ends."""
    for rule in schedule.modules():
        if isinstance(rule, Vanishing) and isinstance(rule.damping, Learned):
            rule._last = depth


def depth_of(schedule: Schedule) -> int | None:
    return next((x._last for x in schedule.modules() if isinstance(x, Vanishing) and x._last), None)


def theorem_of(schedule: Schedule) -> Theorem | None:
    return schedule._theorem


def put_theorem(schedule: Schedule, theorem: Theorem | None) -> None:
    """With no check, which suits a schedule that has been trained."""
    schedule._theorem = theorem
