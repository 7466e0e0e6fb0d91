"""The modality interface, with the answers that hold for any linear measurement of images."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.arguments import as_tensor
from unrolled._utils.tensors import Scalar, as_real, times
from unrolled.errors import InputError
from unrolled.imaging.camera.kernel_fit import Restoring
from unrolled.imaging.camera.stages import run_around_saturation, with_refitted_kernel
from unrolled.imaging.io.layouts import ImageLike
from unrolled.imaging.modalities.measurements import (
    Description,
    Measured,
    Pattern,
    Scenes,
    Tiling,
    Variety,
)
from unrolled.imaging.modalities.own_operator import under_own_operator
from unrolled.imaging.noise.describe import Stretch
from unrolled.imaging.noise.level import masked_noise, residual_noise
from unrolled.imaging.operators.inversion import approach_ridge, smooth_guess
from unrolled.imaging.problems.total_variation import TVRestoration
from unrolled.operators import Multiple, Operator, as_operator
from unrolled.problems import Constrained

CONTEXT = 48  # pixels; next to nothing reaches a model's output from farther
_PEAK, _PEAK_QUANTILE = 0.8, 0.999  # of a scan, as the models know it
_LOOSE_FIT = 100.0  # brings out the contrast that a rough guess lacks


class Modality:
    """A kind of measurement. Training, evaluation and `restore` ask it what depends on that.

        measurement = operator(images) + noise

    For a kind of your own, subclass it, set `name`, give `draw`, and `register` it. Give
    `operator_behind` too if a measurement shows its own operator. The other methods have answers
    that suit any linear operator.
    """

    name: str
    """Its key: the `name` of a `TaskSpec`, and `data.task` in a config."""
    is_of_images = True
    """Whether the unknowns are images (N, C, H, W), rather than vectors."""
    has_operator = True
    """Whether anything but noise lies between the unknown and the measurement."""
    is_general = False
    """Whether its models, and its measurements, go with those of every other kind."""
    is_on_pixels = False
    """Whether a measurement is itself a picture, in the units of the image."""
    pattern_name = "operator"
    """What its operators are given as: the key `data.NAME`, and the word in messages."""
    pattern_ndim = 2
    """The number of axes of a pattern that is read from a file."""
    is_masked = False
    """Whether its pattern is a mask, which an exported program takes as an input."""
    pattern_is_on_pixels = False
    """Whether its pattern has an entry for each pixel, and so is cropped with the image."""
    onnx_lacks: str | None = None
    """What its models need and ONNX does not have."""
    command: str | None = None
    """The command that runs one of its models."""
    has_any_units = False
    """Whether even a model with no gate needs its data scaled, and their noise estimated."""
    arguments: tuple[str, ...] = ("shape",)
    """Which of `boundary`, `centre` and `shape` it takes."""
    convex_boundary: str | None = None
    """The boundary that `restore_tv` takes if it is given none."""

    # For training and evaluation.

    def draw(self, task: Any, clean: Tensor) -> Pattern:
        """A random operator for the `clean` images, by the settings in the `TaskSpec` `task`.

        It must draw from PyTorch's global generator, which each batch seeds.
        """
        raise InputError("this task measures with your own operator, which only Python can give")

    @property
    def can_draw(self) -> bool:
        """Whether it simulates measurements with no operator given."""
        return not self.has_operator or type(self).draw is not Modality.draw

    def draw_varied(self, turn: int, count: int, side: int, scenes: Scenes) -> Variety:
        """For batch `turn`, `count` operators of every kind, and `scenes` of about `side`."""
        raise InputError(f"data={self.name} has no varied operators")

    def operator(self, pattern: Pattern) -> Operator:
        """The operator that `pattern` stands for."""
        return as_operator(pattern)

    def simulate(
        self, task: Any, clean: Tensor, sigma: Tensor, pattern: Pattern | None = None
    ) -> tuple[Tensor, Pattern | None]:
        """A measurement of `clean` with noise of `sigma`, and its `pattern`, drawn for `task`."""
        pattern = self.draw(task, clean) if pattern is None else pattern
        operator = self.operator(pattern)
        return self.measured_part(operator, self.with_noise(operator(clean), sigma)), pattern

    def with_noise(self, exact: Tensor, sigma: Tensor) -> Tensor:
        """The measurement `exact`, with random noise of the level `sigma`."""
        return exact + times(sigma, torch.randn_like(exact))

    def pose(
        self, task: Any, values: Tensor, operator: Operator, sigma: Tensor
    ) -> tuple[Constrained, Tensor | float]:
        """The problem that a model with no gate solves, and the factor on its answer.

        It is for `values` under `operator` with noise of `sigma`, by the `TaskSpec` `task`.
        """
        problem = TVRestoration(values, operator, task.weight_for(sigma), task.isotropic)
        problem.level = sigma
        return problem, 1.0

    def pattern_from(self, values: Tensor, source: str) -> Tensor:
        """The pattern in `values`, which are from the file `source`."""
        raise InputError(f"{source}: data={self.name} reads no operator from a file")

    def require_trainable(self, patterns: Sequence[Tensor], sources: Sequence[object]) -> None:
        """Refuse `patterns`, from the files `sources`, that training cannot use."""

    def size_for(self, pattern: Tensor) -> tuple[int, int] | None:
        """The one size of image that `pattern` suits, if there is only one."""
        return None

    def require_pairs(self, measurements: Sequence[Tensor], pattern: Pattern | None) -> None:
        """Refuse a user's own `measurements` if they cannot have come from `pattern`."""

    # For restoring.

    def is_named_by(self, given: Description) -> bool:
        """Whether the arguments `given` to `restore` are this kind's."""
        return False

    def operator_behind(self, measurement: Tensor) -> Operator:
        """The operator of a `measurement` that `restore` was given with none."""
        raise InputError(f"a measurement of the kind {self.name} needs its operator")

    def read(
        self,
        measurement: ImageLike,
        given: Description,
        channel_axis: int | None,
        white: float | None,
    ) -> list[Measured]:
        """The parts of `measurement` that are restored apart, each with its operator and units.

        `given`, `channel_axis` and `white` are the arguments of `restore`.
        """
        operator = given.operator
        if operator is None:
            operator = self.operator_behind(as_tensor(measurement, "measurement"))
        return [under_own_operator(measurement, operator, given.shape, channel_axis, white)]

    def takes_models_for(self, other: "Modality") -> bool:
        """Whether it can run a model that was trained for `other`."""
        return other.name == self.name or other.is_general or self.is_general

    def default_model(self, operator: Operator | None = None) -> str:
        """The shipped model for `operator`, or a path."""
        return "restore"

    def measured_part(self, operator: Operator, values: Tensor) -> Tensor:
        """`values`, with zeros where `operator` measures nothing."""
        return values

    def seen_part(self, operator: Operator, images: Tensor) -> Tensor:
        """The part of `images` that is returned and scored, of all that `operator` reads."""
        return images

    def with_exact_values(self, operator: Operator, values: Tensor, images: Tensor) -> Tensor:
        """`images`, with whatever noiseless `values` under `operator` show directly."""
        return images

    def first_guess(self, operator: Operator, values: Tensor) -> Tensor:
        """A classical image from `values` under `operator`."""
        return smooth_guess(operator, operator.adjoint(values))

    def noise_level(self, operator: Operator, values: Tensor) -> Tensor:
        """σ for each sample of `values` under `operator`, or NaN where nothing shows it."""
        sigma = residual_noise(operator, values)
        if values.ndim != 4 or values.is_complex():
            return sigma
        known = operator(torch.ones_like(operator.adjoint(values))) != 0
        return sigma.fmin(values.new_tensor(list(map(masked_noise, values, known))))

    def with_unit_norm(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        """`operator` on images such as those behind `values`, at a norm of 1; and its own norm."""
        with torch.no_grad():
            norm = as_real(operator.norm(operator.adjoint(values)), values)
        if not (norm > 0).all():
            raise InputError("the operator is zero, so nothing is measured")
        is_near = ((norm - 1).abs() < 0.05).all()
        return (operator, 1.0) if is_near else (Multiple(operator, 1 / norm), norm)

    def units(self, operator: Operator, values: Tensor) -> tuple[Tensor, Tensor]:
        """An offset and a gain for each sample of `values` under `operator`.

        They give its image the range of the training images.
        """
        if values.is_complex() and values.ndim == 4:
            return peak_units(operator.adjoint(values))
        guess = self.first_guess(operator, values)
        return peak_units(approach_ridge(operator, values, guess, _LOOSE_FIT, 0))

    def without_phase(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        """`operator` with the smooth phase behind `values` taken into it; and that phase."""
        return operator, 1.0

    def takes_any_dtype(self, operator: Operator) -> bool:
        """Whether `operator` is known to work in both float32 and float64."""
        return False

    def tiling(self, operator: Operator) -> Tiling | None:
        """How a measurement under `operator` goes in tiles; None if it cannot."""
        return None

    def on_tile(self, operator: Operator, values: Tensor, tile: tuple[Any, ...]) -> Operator:
        """`operator` for the part of `values` that the index `tile` picks."""
        raise NotImplementedError

    def for_plain_model(
        self, operator: Operator, boundary: str | None, is_learned: bool
    ) -> tuple[Operator, Callable[[Tensor], Tensor]]:
        """`operator` for a model that knows only the data term, and a map to its result.

        `boundary` is the argument of `restore`. `is_learned` is about the model's regulariser.
        """
        return operator, lambda images: images

    # Two stages of `restore`, which calls these only where a subclass replaces them.

    def corrected(
        self, model: Restoring, operator: Operator, values: Tensor, sigma: Tensor
    ) -> tuple[Operator, Tensor]:
        """`operator`, and the estimated noise `sigma`, mended by what `model` makes of `values`."""
        return with_refitted_kernel(model, operator, values, sigma)

    def run(self, model: Restoring, values: Tensor, operator: Operator, sigma: Tensor) -> Tensor:
        """The images that `model` finds behind `values`, under `operator` and noise of `sigma`."""
        return run_around_saturation(model, values, operator, sigma)


def peak_units(images: Tensor) -> tuple[Tensor, Tensor]:
    sizes = images.abs().flatten(1)
    peak = sizes.topk(1 + sizes.shape[1] - math.ceil(_PEAK_QUANTILE * sizes.shape[1])).values[:, -1]
    return peak.new_zeros(()), torch.where(peak > 0, _PEAK / peak, 1)


def stretches(images: Sequence[Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    offset, gain = like.real.new_tensor(list(map(Stretch.of, images))).T
    return offset.view(-1, 1, 1, 1), gain
