"""The modalities by name."""

from dataclasses import replace
from numbers import Integral
from typing import TypeVar

from unrolled._utils.arguments import as_tensor
from unrolled._utils.checks import require_choice
from unrolled.errors import InputError
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.blur import Deblurring
from unrolled.imaging.modalities.general import AnyOperator, Denoising, SparseSignals
from unrolled.imaging.modalities.inpainting import Inpainting
from unrolled.imaging.modalities.measurements import Description
from unrolled.imaging.modalities.microscopy import Microscopy
from unrolled.imaging.modalities.mri import MRI
from unrolled.imaging.modalities.tomography import Tomography
from unrolled.imaging.models import Denoiser, Restorer, require_suited
from unrolled.imaging.operators.blur import BOUNDARIES
from unrolled.models import MODALITIES, TASKS, Task, require_task

Kind = TypeVar("Kind", bound=type[Modality])

_LARGEST_SCALE = _MOST_CHANNELS = 4
_HOMES = {"boundary": "kernel or scale", "centre": "angles", "shape": "operator or angles"}
_OURS = (Denoising, SparseSignals, Deblurring, Inpainting, MRI, Tomography, Microscopy, AnyOperator)


def register(kind: Kind) -> Kind:
    """Make a `Modality` of your own known by its `name`. Use it as a decorator.

    A model file holds only that name, so the class must be registered before the file is loaded.
    For the commands, list its module in the environment variable UNROLLED_PLUGINS.

    Args:
        kind: The subclass, whose constructor takes no arguments.

    Returns:
        `kind`.

    Example:
        >>> @register
        ... class Faint(Modality):
        ...     name = "faint"
        ...
        ...     def draw(self, task, clean):
        ...         return 0.1 * unrolled.operators.Identity()
        >>> unrolled.models.TaskSpec("faint").modality.can_draw
        True
    """
    if not (isinstance(kind, type) and issubclass(kind, Modality) and hasattr(kind, "name")):
        raise InputError("register takes a subclass of Modality that sets its name")
    if kind.name in [*(each.name for each in _OURS), "problems", "qp"]:
        raise InputError(f"the name {kind.name!r} is taken")
    _add(kind())
    return kind


def register_built_in() -> None:
    for kind in _OURS:
        _add(kind())


def _add(modality: Modality) -> None:
    MODALITIES[modality.name] = modality
    if modality.is_of_images:
        TASKS[modality.name] = Task(Restorer if modality.has_operator else Denoiser, require_suited)
    elif type(modality) is not SparseSignals:  # whose own application registers its model
        TASKS[modality.name] = TASKS[SparseSignals.name]


def named(name: str) -> Modality:
    require_task(name)
    return MODALITIES[name]


def modality_of(measurement: object, given: Description, channel_axis: int | None) -> Modality:
    """The one that the arguments of `restore` mean."""
    scale = given.scale
    if (
        isinstance(scale, bool)
        or not isinstance(scale, Integral)
        or not 1 <= scale <= _LARGEST_SCALE
    ):
        raise InputError(f"scale must be a whole number from 1 to {_LARGEST_SCALE}, not {scale!r}")
    given = replace(given, has_psf=_has_psf(measurement, given.kernel, channel_axis))
    found = [each for each in MODALITIES.loaded.values() if each.is_named_by(given)]
    if given.modality is not None:
        chosen = given.modality if isinstance(given.modality, Modality) else named(given.modality)
        takes_operators = type(chosen).read is Modality.read
        fits = [each.name == chosen.name or (each.is_general and takes_operators) for each in found]
        if not (chosen.is_of_images and chosen.has_operator and all(fits)):
            raise InputError(f"modality={chosen.name!r} does not go with these arguments")
        found = [chosen]
    if not found and hasattr(measurement, "dtype"):
        found = [MRI()] * as_tensor(measurement, "measurement").is_complex()
    if len(found) != 1:
        raise InputError(
            "give one of kernel, mask and scale, which also combine, or fourier_mask, angles or "
            "operator; for any other chain, compose an operator"
        )
    if given.boundary is not None:
        require_choice(given.boundary, BOUNDARIES, "boundary")
    for name, home in _HOMES.items():
        if getattr(given, name) is not None and name not in found[0].arguments:
            raise InputError(f"{name} goes with {home}")
    return found[0]


def _has_psf(measurement: object, kernel: object, channel_axis: int | None) -> bool:
    """Whether a 3-D kernel meets three axes that are too long for channels."""
    if len(getattr(kernel, "shape", ())) != 3:
        return False
    sides = list(getattr(measurement, "shape", ()))
    if channel_axis is not None and -len(sides) <= channel_axis < len(sides):
        del sides[channel_axis]
    elif len(sides) > 3 and sides[-1] <= _MOST_CHANNELS:
        del sides[-1]
    return len(sides) >= 3 and min(sides[-3:]) > _MOST_CHANNELS
