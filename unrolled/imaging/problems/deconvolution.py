"""Deconvolution of photon counts in a volume."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.checks import one_per_sample
from unrolled._utils.tensors import Scalar, ratio, times
from unrolled.errors import InputError, NotApplicableError
from unrolled.functions import Box, GroupL21, Poisson, SeparableSum, Zero
from unrolled.imaging.operators.volume_blur import VolumeBlur
from unrolled.operators import Hessian, Identity, Stack
from unrolled.problems import Constrained, Estimate

# How hard ADMM's one penalty pulls on two of the three blocks. Trained weights depend on these.
_CURVATURE_PULL, _SIGN_PULL = 6.0, 10.0
_ADAPTATION, _DARKEST = 0.75, 0.1


class PoissonDeconvolution(Constrained):
    """Recover volumes from blurred photon counts, with a penalty on their curvature.

        minimise Poisson(blur(x)) + weight·Σ ‖Hessian(x)‖  subject to  x ≥ 0

    The blurred scene, the Hessian and a copy of x are split off, so that ADMM needs only FFTs and
    formulas. x is the blur's whole scene, and the answer is the frame of it.

    Args:
        counts: (N, C, D, H, W), in any units.
        blur: The microscope.
        weight: A number, or one for each sample. It does not depend on the units.
        spacing: The voxels' three sides.
        guess: A rough scene to start from. With it, the penalty at a voxel is divided by its
            brightness there, over the mean count, to the power ¾, since bright parts curve more.

    Example:
        >>> blur = unrolled.operators.VolumeBlur(torch.ones(3, 3, 3) / 27, (4, 6, 6))
        >>> problem = PoissonDeconvolution(torch.full((1, 1, 4, 6, 6), 5.0), blur, weight=0.01)
        >>> unrolled.unroll(unrolled.algorithms.admm(0.2), depth=5)(problem).mean().round()
        tensor(5., grad_fn=<RoundBackward0>)
    """

    weight: Tensor

    def __init__(
        self,
        counts: Tensor,
        blur: VolumeBlur,
        weight: Scalar,
        spacing: tuple[float, float, float] = (1.0, 1.0, 1.0),
        guess: Tensor | None = None,
    ) -> None:
        if not isinstance(blur, VolumeBlur) or counts.ndim != 5 or counts.shape[2:] != blur.size:
            raise InputError(
                f"expected a VolumeBlur and its counts, (N, C, D, H, W), not {tuple(counts.shape)}"
            )
        self.weight, self.blur = one_per_sample(weight, counts, "weight"), blur
        margins = [x for a, b in zip(blur.scene, blur.size, strict=True) for x in (a - b, 0)][::-1]
        known = pad(torch.ones_like(counts[:1, :1], dtype=torch.bool), margins)
        pull = self.weight.detach().clamp(min=1e-8)
        curvature, sign = (_CURVATURE_PULL * pull).sqrt(), (_SIGN_PULL * pull).sqrt()
        whole = VolumeBlur(blur.psf, blur.scene, "periodic")
        parts = [whole, curvature * Hessian(3, "periodic", spacing), sign * Identity()]
        mean = counts.mean((1, 2, 3, 4), keepdim=True)
        x, local = mean.expand(*counts.shape[:2], *blur.scene), self.weight / curvature
        if guess is not None:
            if guess.shape != x.shape:
                raise InputError(f"guess must be {tuple(x.shape)}, not {tuple(guess.shape)}")
            brightness = (ratio(guess.clamp(min=0), mean) + _DARKEST) / (1 + _DARKEST)
            x, local = guess, times(local, brightness**-_ADAPTATION)
        stack = Stack(parts, x)
        terms = [
            Poisson(pad(counts, margins), known=known),
            GroupL21(local, dim=1),
            Box(0.0),
        ]
        super().__init__(Zero(), SeparableSum(terms, stack.shapes), stack, x=x)
        self.start, self.level = Estimate(x, stack(x)), self.weight

    def answer(self, estimate: Estimate) -> Tensor:
        return estimate.x[self.blur.frame].clamp(min=0)

    def left(self, x: Tensor) -> Tensor:
        if x.shape[2:] != self.blur.scene:
            raise NotApplicableError(
                "this objective needs the whole scene, not only its frame; train with loss=mse"
            )
        return super().left(x)

    def with_weight(self, factor: Scalar) -> Constrained:
        assert isinstance(self.g, SeparableSum)
        data, curvature, sign = self.g.functions
        return self.with_regulariser(SeparableSum([data, curvature * factor, sign], self.g.shapes))
