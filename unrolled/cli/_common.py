"""What the commands share."""

from argparse import Namespace

import torch

from unrolled._utils.checks import require_nonnegative, require_positive
from unrolled.errors import InputError
from unrolled.imaging.io import units
from unrolled.imaging.io.missing import filled
from unrolled.imaging.io.picture import Page, Picture
from unrolled.io import matrices
from unrolled.models import Model, load_model
from unrolled.solver import Solution


def stored_model(name: str, arguments: Namespace, device: torch.device) -> Model:
    return load_model(name, allow=arguments.allow).requires_grad_(False).to(device)


def matrix_options(arguments: Namespace) -> matrices.Options:
    return matrices.Options(arguments.decimal, arguments.header, arguments.max_values)


def check_numbers(arguments: Namespace) -> None:
    for name in ("sigma", "weight"):
        if getattr(arguments, name) is not None:
            require_nonnegative(getattr(arguments, name), f"--{name}")
    for name in ("white", "tol"):
        if getattr(arguments, name, None) is not None:
            require_positive(getattr(arguments, name), f"--{name}")


def require_weight_or_sigma(arguments: Namespace) -> None:
    if arguments.weight is not None and arguments.impulses:
        raise InputError("--weight fixes the problem, so --impulses would be ignored; give one")
    if arguments.weight is not None and arguments.sigma is not None:
        raise InputError("--weight fixes the problem, so --sigma would be ignored; give one")


def require_unit_sigma(sigma: float | None, white: float = 255) -> None:
    if sigma is not None and sigma >= 1:
        raise InputError(
            f"--sigma is on the scale where white is 1, so {sigma:g} is too large; "
            f"did you mean --sigma {sigma:g}/{white if white > 1 else 255:g}?"
        )


def with_whites(picture: Picture, given: float | None) -> list[tuple[Page, float]]:
    """Each page, with its gaps filled, and its white.

    Pages of one dtype share their white, so that a dark one keeps their units.
    """
    whites: dict[object, float] = {}
    pages = list(map(filled, picture.pages))
    for page in pages:
        own = given or units.white_level(page.pixels)
        whites[page.pixels.dtype] = max(own, whites.get(page.pixels.dtype, 0))
    return [(page, whites[page.pixels.dtype]) for page in pages]


def describe(solution: Solution) -> str:
    return f"gap {solution.gap.max():.2e} after {int(solution.iterations.max())} iterations"
