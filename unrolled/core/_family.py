"""What a trained network remembers of its problems, so that it can warn of unlike ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unrolled._utils.tensors import is_free_to_read, is_traced, is_transformed, norm
from unrolled._utils.warning import warn
from unrolled.core._units import unit_of
from unrolled.errors import RangeWarning
from unrolled.problems import Constrained, Estimate, Problem

_MARGIN = 10.0


@dataclass
class Family:
    shapes: list[list[list[int]]]
    """Those of x and of the multiplier, for each size of problem."""
    balance: list[float] | None
    """The least and the most of `_balance`."""
    has_warned: bool = field(default=False, init=False, compare=False)

    @staticmethod
    def of(runs: Sequence[tuple[Problem, Estimate]]) -> "Family":
        shapes = [_shapes(estimate) for _, estimate in runs]
        shapes = [each for place, each in enumerate(shapes) if each not in shapes[:place]]
        found = [x for run in runs if (x := _balance(*run)) is not None]
        balance = torch.cat(found) if found else None
        if balance is None or not balance.isfinite().all():
            return Family(shapes, None)
        return Family(shapes, [end.item() for end in balance.aminmax()])

    def warn_if_unlike(self, problem: Problem, estimate: Estimate) -> None:
        if self.has_warned or is_traced(estimate.x) or is_transformed():
            return
        if difference := self._other_size(estimate) or self._other_data(problem, estimate):
            self.has_warned = True
            warn(
                f"{difference}, so the answer may be far off. Train the network on such problems, "
                "or pass it to solve as prefix=",
                RangeWarning,
            )

    def _other_size(self, estimate: Estimate) -> str | None:
        shapes = _shapes(estimate)
        sizes = [[math.prod(shape) for shape in each] for each in (shapes, *self.shapes)]
        for name, place in (("x", 0), ("the multiplier", 1)):
            own, *known = (each[place] for each in sizes)
            if not min(known) <= own <= max(known):
                trained = " to ".join(map(str, sorted({min(known), max(known)})))
                return f"{name} has {own} entries here, but had {trained} in training"
        return None

    def _other_data(self, problem: Problem, estimate: Estimate) -> str | None:
        if self.balance is None or not is_free_to_read(estimate.x):  # a GPU would have to wait
            return None
        if (balance := _balance(problem, estimate)) is None:
            return None
        # Zero is a problem whose constraints are all slack, and infinity one whose answer is zero.
        telling = balance[(balance > 0) & balance.isfinite()]
        low, high = self.balance
        if (
            not len(telling)
            or low / _MARGIN <= (usual := telling.median().item()) <= high * _MARGIN
        ):
            return None
        how = "weaker" if usual < low else "stronger"
        return f"beside the data, the regulariser or constraint is far {how} here than in training"


def _shapes(estimate: Estimate) -> list[list[int]]:
    z = estimate.multiplier
    return [list(estimate.x.shape[1:]), [] if z is None else list(z.shape[1:])]


@torch.no_grad()
def _balance(problem: Problem, estimate: Estimate) -> Tensor | None:
    """The size of the multiplier over that of x, which does not depend on the units."""
    if estimate.multiplier is None or not isinstance(problem, Constrained):
        return None
    scale = unit_of(problem, 1)[0] * problem.A.norm(estimate.x)
    return norm(estimate.multiplier) / (scale * norm(estimate.x))
