"""Total-variation problems on batches of images, (N, C, H, W)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled._utils.caches import once
from unrolled._utils.checks import one_per_sample
from unrolled._utils.tensors import Scalar, inner, ratio, squared, times, total
from unrolled.errors import InputError
from unrolled.functions import L1, Function, GroupL21, LeastSquares
from unrolled.operators import FiniteDifferences, Identity, Operator, solve_normal
from unrolled.problems import Constrained, Estimate, relative_gap


class TVRestoration(Constrained):
    """Recover images from linear measurements by total variation, split as Dx − y = 0.

        minimise ½‖operator(x) − measurement‖² + weight·TV(x)

    D takes forward differences, which are zero across the border. Choose it for deblurring,
    inpainting or MRI. It starts from the operator's adjoint on the measurement.

    Args:
        measurement: The batch of measurements.
        operator: It maps images (N, C, H, W) to them.
        weight: A number, or one for each sample.
        isotropic: Whether both directions and all channels lie under one square root.
        spacing: The voxels' three sides, which make the images volumes, (N, C, D, H, W).
    """

    f: LeastSquares
    weight: Tensor
    has_gap = True

    def __init__(
        self,
        measurement: Tensor,
        operator: Operator,
        weight: Scalar,
        isotropic: bool = True,
        spacing: Sequence[float] | None = None,
    ) -> None:
        f = LeastSquares(measurement, operator)
        x = f.back_projection
        ndim, shape = 2 if spacing is None else 3, tuple(x.shape)
        if len(shape) != 2 + ndim:
            raise InputError(
                f"images must have shape (N, C, {'D, ' * (ndim - 2)}H, W), not {shape}"
            )
        self.weight = one_per_sample(weight, measurement, "weight")
        self.isotropic, self.spacing = isotropic, spacing
        differences = FiniteDifferences(ndim, spacing=spacing)
        super().__init__(f, self._norm(self.weight), differences, x=x)

    def gap(self, estimate: Estimate) -> Tensor:
        x, _, z = self.complete(estimate)
        return self.gap_between(x, self.f.misfit(x), z)

    def gap_between(self, x: Tensor, misfit: Tensor, z: Tensor) -> Tensor:
        """The gap between `x` and the dual point that is made from any `misfit` and any `z`."""
        # A dual point is a misfit r and a multiplier z with Hᵀr + Dᵀz = 0 and |z| ≤ weight.
        # Dᵀz has zero mean, so r loses the part that would give Hᵀr one; then z is corrected.
        misfit = _without(
            misfit, once(self.f.operator, ("flat", self.start.x.shape), self._flat_measurements)
        )
        excess = self.f.operator.adjoint(misfit) + self.A.adjoint(z)
        z = z - self.A(solve_normal([(1.0, self.A)], 0.0, excess))
        scale = self.g.dual_scale(z)
        # That makes the gap a sum of non-negative terms, in which no large numbers cancel.
        own, differences = self.f.misfit(x), self.A(x)
        variation = self.g(differences)
        gap = total(squared(own - times(scale, misfit))) / 2 + variation
        return relative_gap(
            gap - scale * inner(z, differences), total(squared(own)) / 2 + variation
        )

    def _flat_measurements(self) -> tuple[Tensor, ...]:
        """Orthogonal directions that span the measurements of constant images."""
        x = self.start.x
        directions: list[Tensor] = []
        for channel in torch.eye(x.shape[1], dtype=x.dtype, device=x.device):
            for unit in (1, 1j) if x.is_complex() else (1,):
                flat = (channel * unit).view(-1, *[1] * (x.ndim - 2)).expand_as(x)
                directions.append(_without(self.f.operator(flat), directions))
        return tuple(directions)

    def _norm(self, weight: Scalar) -> Function:
        return GroupL21(weight, dim=(1, 2)) if self.isotropic else L1(weight)


class TVDenoising(TVRestoration):
    """Denoise images by total variation.

        minimise ½‖x − image‖² + weight·TV(x)

    Choose it to run or train layers on this problem; `denoise_tv` is the fast solver.

    Args:
        image: The batch of noisy images, (N, C, H, W).
        weight: A number, or one for each sample.
        isotropic: Whether both directions and all channels lie under one square root.
        level: What learned coefficients may depend on. The default is the weight over the image's
            mean gradient, which does not change with the units.
        spacing: The voxels' three sides, which make the images volumes, (N, C, D, H, W).
    """

    level: Tensor

    def __init__(
        self,
        image: Tensor,
        weight: Scalar,
        isotropic: bool = True,
        level: Tensor | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__(image, Identity(), weight, isotropic, spacing)
        if level is None:
            groups = image[0, 0].numel() if isotropic else image[0].numel()
            level = ratio(self.weight, self._norm(1.0)(self.A(image)) / groups)
        self.level = level

    def gap(self, estimate: Estimate) -> Tensor:
        # Written as a sum of non-negative terms, so that no large numbers cancel.
        x, _, z = self.complete(estimate)
        z = self.g.conjugate_prox(z, 1.0)
        misfit, differences = self.f.misfit(x), self.A(x)
        variation = self.g(differences)
        gap = total(squared(misfit + self.A.adjoint(z))) / 2 + variation - inner(z, differences)
        return relative_gap(gap, total(squared(misfit)) / 2 + variation)

    def select_samples(self, samples: Tensor) -> "TVDenoising":
        image, weight, level = (data[samples] for data in (self.f.target, self.weight, self.level))
        return TVDenoising(image, weight, self.isotropic, level, self.spacing)


def _without(x: Tensor, directions: Sequence[Tensor]) -> Tensor:
    """`x` less its components along mutually orthogonal directions."""
    for direction in directions:
        x = x - times(ratio(inner(direction, x), inner(direction, direction)), direction)
    return x
