"""What is tuned or learned for a family: plain numbers, from which the plans are made."""

from typing import NamedTuple

import numpy as np

from unrolled.compiled.form import Array, Form

MOST_ITERATIONS = 10_000
PROXIMAL_STEPS = 40
MOST_GROWTH, RIDGE = 2.0, 1e-8  # of Anderson's residual, and on its equations
RUNG, MOST_RUNGS = 4.0, 10  # a slow sample's penalties move by powers of the first
_MOST_SPLITTING = 6000
_PROXIMAL = 1e-8  # of the diagonal of P + AᵀρA


class Layers(NamedTuple):
    """Layers of ADMM. Each array has a row for each layer."""

    penalties: Array
    """(depth, m)."""
    proximal_weight: Array
    memory: Array
    relaxation: Array
    inertia: Array
    """That which leads from this layer's result to the next one's query. So is `correction`."""
    correction: Array
    weight: Array
    is_proximal: bool = False
    """Whether the step is `ProximalADMM`, rather than `ADMM`."""
    window: int = 0
    """Anderson's memory."""
    ridge: float = 0.0
    starts_freely: bool = False
    """Whether they start from the unconstrained minimum."""

    def steps(self) -> tuple[Array, Array]:
        """The inverses of the penalties, and the steps of the prox."""
        stiffness = self.penalties + self.is_proximal * self.proximal_weight[:, None]
        return 1 / self.penalties, self.weight[:, None] / stiffness

    def table(self) -> Array:
        return np.column_stack(self[1:6])


class Rounds(NamedTuple):
    """A bold round adds the rows that are violated by more than a share of the worst."""

    first_share: float = 0.5
    later_share: float = 0.5
    bold: int = 20
    """How many rounds may be bold."""
    priorities: Array | float = 1.0
    """Factors on the rows' violations."""


class ActiveSet(NamedTuple):
    rounds: Rounds
    equations: Array
    """The rows that are eliminated beforehand."""
    proximal: Array
    """The diagonal that a singular P gets."""
    guess: Layers | None = None
    """Layers whose multiplier gives the first working set."""


class SplittingSettings(NamedTuple):
    penalties: Array
    relaxation: float = 1.7
    interval: int = 10
    """The iterations between checks."""
    memory: int = 5
    """Anderson's."""
    patience: int = 500
    """The iterations after which a sample's penalties are balanced again."""


Method = ActiveSet | SplittingSettings


def stiffness_of(form: Form, penalties: Array) -> Array:
    """The diagonal of P + AᵀρA, with no zero in it."""
    P, A, n = form.P, form.A, form.A.shape[1]
    diagonal = np.bincount(A.columns, A.typical() ** 2 * penalties[A.rows], n)
    diagonal = diagonal + np.bincount(P.columns, P.typical() * (P.rows == P.columns), n)
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)


def proximal_weights(form: Form, penalties: Array) -> Array:
    """They let the system be factored in any order."""
    return _PROXIMAL * stiffness_of(form, penalties)


def most_iterations(form: Form, method: Method) -> int:
    """Past these a sample is likely to have no solution, and the sure method takes it."""
    if isinstance(method, ActiveSet):
        return 100 + 6 * sum(form.A.shape)
    return _MOST_SPLITTING
