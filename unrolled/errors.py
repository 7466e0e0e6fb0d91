"""The errors and warnings that the library raises on purpose."""

__all__ = [
    "AdjointError",
    "ConvergenceWarning",
    "DivergenceError",
    "InputError",
    "NotApplicableError",
    "RangeWarning",
    "TheoremWarning",
]


class InputError(ValueError):
    """Something that the caller supplied cannot be used; the message names the cause."""


class NotApplicableError(InputError):
    """The problem lacks the structure that the algorithm needs."""


class DivergenceError(ArithmeticError):
    """An iteration or a training run produced NaN or infinity."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped short of its tolerance."""


class TheoremWarning(UserWarning):
    """A fixed schedule lies outside the conditions of its convergence theorem."""


class UnreadableFileWarning(UserWarning):
    """A file of a folder was left out. The command carries on, and its exit status is 1."""


class RangeWarning(UserWarning):
    """A trained model met input unlike what it was trained for."""


class AdjointError(InputError):
    """What was given as an operator's adjoint is not its adjoint."""
