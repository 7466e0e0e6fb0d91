"""What a solve records and shows of its checks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm


class Check(NamedTuple):
    """An entry of `Solution.history`. A sample keeps its values from the last time it was checked.

    Args:
        iteration: How many iterations had run.
        gap: Each sample's relative duality gap; infinite if the solve stops on the residual.
        residual: Each sample's residual, or None if the solve stops on the gap.
    """

    iteration: int
    gap: Tensor
    residual: Tensor | None = None


class Watch:
    """Within it, `note` records and shows the checks of a batch of this `shape`."""

    def __init__(
        self,
        shape: tuple[int, ...],
        tol: float,
        history: bool,
        progress: bool,
        has_gap: bool = True,
    ) -> None:
        self.shape, self.tol, self.has_gap, self.progress = shape, tol, has_gap, progress
        self.checks: list[Check] | None = [] if history else None
        if history or progress:
            self.latest = np.full(math.prod(shape), np.inf)
            self.samples, self.before = np.arange(len(self.latest)), 0

    def __enter__(self) -> "Watch":
        self.token = _current.set(self if self.progress or self.checks is not None else None)
        self.bar = tqdm(desc="solving", unit=" iterations") if self.progress else None
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self.token)
        if self.bar is not None:
            self.bar.close()

    @property
    def history(self) -> tuple[Check, ...] | None:
        return None if self.checks is None else tuple(self.checks)


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


def is_watched() -> bool:
    return _current.get() is not None


def note(iteration: int, samples: Any, measure: NDArray[Any]) -> None:
    if (watch := _current.get()) is None:
        return
    watch.latest[watch.samples[samples]] = measure
    iteration += watch.before
    if watch.checks is not None:
        values = torch.tensor(watch.latest.astype(measure.dtype)).reshape(watch.shape)
        parts = (values,) if watch.has_gap else (torch.full_like(values, torch.inf), values)
        watch.checks.append(Check(iteration, *parts))
    if watch.bar is not None:
        name, solved = "gap" if watch.has_gap else "residual", (watch.latest <= watch.tol).sum()
        text = f"{name} {watch.latest.max():.1e}, {solved}/{len(watch.latest)} solved"
        watch.bar.set_postfix_str(text, refresh=False)
        watch.bar.update(iteration - watch.bar.n)


@contextmanager
def on_part(samples: Any, before: int = 0) -> Iterator[None]:
    """A solve of these `samples` alone, which follows `before` iterations."""
    if (watch := _current.get()) is None:
        yield
        return
    whole = watch.samples, watch.before
    watch.samples, watch.before = watch.samples[samples], watch.before + before
    try:
        yield
    finally:
        watch.samples, watch.before = whole


_layers: ContextVar[Any] = ContextVar("layers", default=None)


@contextmanager
def counting_layers(total: int, is_shown: bool) -> Iterator[None]:
    """A bar that `count_layer` moves. It appears once the work has taken half a second."""
    if not is_shown:
        yield
        return
    with tqdm(total=total, unit="layer", delay=0.5) as bar:
        token = _layers.set(bar)
        try:
            yield
        finally:
            _layers.reset(token)


def count_layer() -> None:
    if not torch.compiler.is_compiling() and (bar := _layers.get()) is not None:
        bar.update()
