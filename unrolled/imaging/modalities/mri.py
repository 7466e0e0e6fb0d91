"""Samples of k-space."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from unrolled._utils.draws import chance
from unrolled._utils.tensors import Scalar, squared, total
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike
from unrolled.imaging.modalities import varied
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.inpainting import mask_from
from unrolled.imaging.modalities.k_space import as_scans, asymmetry, rim_deviation
from unrolled.imaging.modalities.measurements import Description, Measured, Pattern, Scenes, Variety
from unrolled.imaging.operators.coils import Coils, centre_image
from unrolled.imaging.operators.inversion import approach_ridge
from unrolled.operators import Operator, SubsampledFourier

_CLOSE_FIT = 1e3
_Scanner = SubsampledFourier | Coils


class MRI(Modality):
    """Some of an image's Fourier transform, from one coil or several. Its name is "mri"."""

    name, pattern_name, is_masked, onnx_lacks = "mri", "mask", True, "complex numbers"
    arguments = ()
    command = "unrolled restore KSPACE --fourier-mask MASK -o OUT"

    def draw(self, task: Any, clean: Tensor) -> Pattern:
        return varied.variable_density_mask(clean, task.kept)

    def draw_varied(self, turn: int, count: int, side: int, scenes: Scenes) -> Variety:
        images = scenes(side, medical=True)
        masks = torch.stack([varied.frequency_mask(side) for _ in range(count)])[:, None]
        if chance(0.2):
            images = images * torch.stack([varied.residual_phase(side) for _ in range(count)])
        return Variety(SubsampledFourier(masks, real=not images.is_complex()), images, 0.6)

    def operator(self, pattern: Pattern) -> Operator:
        return SubsampledFourier(pattern, real=True) if isinstance(pattern, Tensor) else pattern

    def pattern_from(self, values: Tensor, source: str) -> Tensor:
        return mask_from(values, source)

    def require_trainable(self, patterns: Sequence[Tensor], sources: Sequence[object]) -> None:
        for pattern, source in zip(patterns, sources, strict=True):
            if not pattern[0, 0]:
                raise InputError(f"{source}: the zero frequency must come first; apply ifftshift")
            if pattern.shape != patterns[0].shape:
                raise InputError(f"{source} and {sources[0]} differ in size")

    def size_for(self, pattern: Tensor) -> tuple[int, int] | None:
        return pattern.shape[-2], pattern.shape[-1]

    def require_pairs(self, measurements: Sequence[Tensor], pattern: Pattern | None) -> None:
        if not measurements[0].is_complex():
            raise InputError(
                "measurements for data=mri are complex k-space; give them as a dataset"
            )

    def is_named_by(self, given: Description) -> bool:
        return given.fourier_mask is not None or given.sensitivities is not None

    def read(
        self,
        measurement: ImageLike,
        given: Description,
        channel_axis: int | None,
        white: float | None,
    ) -> list[Measured]:
        return as_scans(measurement, given.fourier_mask, given.sensitivities, channel_axis, white)

    def default_model(self, operator: Operator | None = None) -> str:
        return "mri"

    def measured_part(self, operator: Operator, values: Tensor) -> Tensor:
        return values * (operator.mask != 0) if isinstance(operator, SubsampledFourier) else values

    def first_guess(self, operator: Operator, values: Tensor) -> Tensor:
        return operator.adjoint(values)

    def noise_level(self, operator: Operator, values: Tensor) -> Tensor:
        known = (cast(_Scanner, operator).mask != 0).expand_as(values)
        if isinstance(operator, SubsampledFourier) and operator.real:
            values, known = asymmetry(values, known)
        sigma = torch.stack(list(map(rim_deviation, values, known)))
        return (
            sigma.maximum(_unexplained(values, operator)) if isinstance(operator, Coils) else sigma
        )

    def with_unit_norm(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        return (
            super().with_unit_norm(operator, values)
            if isinstance(operator, Coils)
            else (operator, 1.0)
        )

    def without_phase(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        if not isinstance(operator, SubsampledFourier) or operator.real or values.shape[1] > 1:
            return operator, 1.0
        known = operator.mask != 0
        angles = centre_image(values.detach(), known).angle()
        phase = torch.polar(torch.ones_like(values.real), angles)
        return Coils(known, phase, unimodular=True), phase

    def takes_any_dtype(self, operator: Operator) -> bool:
        return isinstance(operator, _Scanner)

    def for_plain_model(
        self, operator: Operator, boundary: str | None, is_learned: bool
    ) -> tuple[Operator, Callable[[Tensor], Tensor]]:
        if is_learned and isinstance(operator, Coils):
            raise InputError("this model is for real images from one coil; use the model mri")
        if is_learned and isinstance(operator, SubsampledFourier) and not operator.real:
            warn(
                "the image has a phase, but this model gives only its real part; use the model mri"
            )
            operator = SubsampledFourier(operator.mask, real=True)
        return super().for_plain_model(operator, boundary, is_learned)


def _unexplained(samples: Tensor, coils: Coils) -> Tensor:
    """What no image can fit, as the sensitivities are not exact, acts as noise too."""
    gain = coils.norm(samples) ** 2
    fitted = approach_ridge(coils, samples, coils.adjoint(samples) / gain, _CLOSE_FIT / gain, 0)
    return (total(squared(coils(fitted) - samples)) / total(coils.mask.expand_as(samples))).sqrt()
