"""What the commands that read images share."""

from argparse import Namespace

from unrolled._checks import require_nonnegative, require_positive
from unrolled._solver import Solution
from unrolled.errors import InputError
from unrolled.io import units
from unrolled.io.picture import Page, Picture


def check_numbers(arguments: Namespace) -> None:
    for name in ("sigma", "weight"):
        if getattr(arguments, name) is not None:
            require_nonnegative(getattr(arguments, name), f"--{name}")
    for name in ("white", "tol"):
        if getattr(arguments, name, None) is not None:
            require_positive(getattr(arguments, name), f"--{name}")


def require_unit_sigma(sigma: float | None, white: float = 255) -> None:
    if sigma is not None and sigma >= 1:
        raise InputError(
            f"--sigma is on the scale where white is 1, so {sigma:g} is too large; "
            f"did you mean --sigma {sigma:g}/{white if white > 1 else 255:g}?"
        )


def white_of(page: Page, picture: Picture, given: float | None) -> float:
    """One white for all the pages of a dtype, so that a dark page keeps the stack's units."""
    if given is not None:
        return given
    known = picture.extras.setdefault("white", {})
    if page.pixels.dtype not in known:
        alike = [other for other in picture.pages if other.pixels.dtype == page.pixels.dtype]
        known[page.pixels.dtype] = max(units.white_level(other.pixels) for other in alike)
    return float(known[page.pixels.dtype])


def describe(solution: Solution) -> str:
    return f"gap {solution.gap.max():.2e} after {int(solution.iterations.max())} iterations"
