"""The kinds that have no operator of their own."""

from typing import Any

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, times
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.blur import Deblurring, varied_reductions
from unrolled.imaging.modalities.inpainting import Inpainting
from unrolled.imaging.modalities.measurements import Description, Pattern, Scenes, Variety
from unrolled.imaging.modalities.mri import MRI
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.coils import Coils
from unrolled.operators import Mask, Operator, SubsampledFourier


class Denoising(Modality):
    """Images with noise added. Its name is "tv"."""

    name, has_operator, is_on_pixels = "tv", False, True
    command = "unrolled denoise IN -o OUT"

    def simulate(
        self, task: Any, clean: Tensor, sigma: Tensor, pattern: Pattern | None = None
    ) -> tuple[Tensor, Pattern | None]:
        return clean + times(sigma, torch.randn_like(clean)), None

    def default_model(self, operator: Operator | None = None) -> str:
        return "blind"


class SparseSignals(Modality):
    """Sparse vectors that were multiplied by a matrix. Its name is "sparse"."""

    name, pattern_name, is_of_images, onnx_lacks = "sparse", "matrix", False, "SVD"
    command = "unrolled recover A B -o X"

    def default_model(self, operator: Operator | None = None) -> str:
        return "sparse-blind"


class AnyOperator(Modality):
    """Images under any linear operator. Its name is "operator".

    Where the operator is one that another kind uses, it borrows what that kind knows.
    """

    name, is_general = "operator", True

    def draw_varied(self, turn: int, count: int, side: int, scenes: Scenes) -> Variety:
        blur, mask = Deblurring().draw_varied, Inpainting().draw_varied
        return (blur, mask, blur, varied_reductions, blur)[turn % 5](turn, count, side, scenes)

    def is_named_by(self, given: Description) -> bool:
        return given.operator is not None

    def measured_part(self, operator: Operator, values: Tensor) -> Tensor:
        return _home_of(operator).measured_part(operator, values)

    def seen_part(self, operator: Operator, images: Tensor) -> Tensor:
        return _home_of(operator).seen_part(operator, images)

    def default_model(self, operator: Operator | None = None) -> str:
        return _home_of(operator).default_model(operator)

    def noise_level(self, operator: Operator, values: Tensor) -> Tensor:
        return _home_of(operator if values.ndim == 4 else None).noise_level(operator, values)

    def without_phase(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        return _home_of(operator).without_phase(operator, values)

    def takes_any_dtype(self, operator: Operator) -> bool:
        return _home_of(operator).takes_any_dtype(operator)


def _home_of(operator: Operator | None) -> Modality:
    homes = ((Blur, Deblurring), (Mask, Inpainting), (SubsampledFourier | Coils, MRI))
    return next((home for kind, home in homes if isinstance(operator, kind)), Modality)()
