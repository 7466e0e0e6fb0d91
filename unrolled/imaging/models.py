"""Models that restore images."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.checks import one_per_sample
from unrolled._utils.tensors import Scalar, is_traced, times
from unrolled._utils.warning import warn
from unrolled.errors import InputError, RangeWarning
from unrolled.imaging.problems.noise import (
    DescribedDenoising,
    Noise,
    moved_to,
    stretched,
    white_noise,
)
from unrolled.imaging.problems.restoration import LEAST_SIGMA, DescribedRestoration
from unrolled.imaging.problems.total_variation import TVDenoising
from unrolled.imaging.regularisers.gate import GatedRegulariser
from unrolled.imaging.regularisers.pyramid import CELL
from unrolled.models import (
    Model,
    NetworkSpec,
    Posed,
    TaskSpec,
    middle_sigma,
    needs_of,
    warn_if_unlike,
)
from unrolled.operators import Operator, mirror

_RINGS = (0.07, 0.13, 0.2, 0.32)  # cycles per pixel
_DIRECTIONS = 4
_PLAIN_LAYERS_NEED = 6
_SIGMA_MARGIN = 1.3
_FAINTEST_NOISE = 6 / 255


class Denoiser(Model):
    """A model that removes noise from a batch of images.

        image = clean + noise

    Call it directly to train it, or inside a larger network. `denoise` adds the estimate of the
    noise, tiles, and other layouts.

    Args:
        task: What it is for, and what it was trained on.
        spec: The description from which its network is built.
    """

    def forward(self, image: Tensor, sigma: Scalar | Noise, weight: Scalar | None = None) -> Tensor:
        """Denoise `image`, (N, C, H, W).

        `sigma` is the standard deviation of white noise; a model with a gate also takes a `Noise`.
        `weight` overrides the model's own rule for the regulariser's weight.
        """
        if image.ndim != 4:
            raise InputError(f"a model takes images as (N, C, H, W), not {tuple(image.shape)}")
        if not self.reads_noise:
            return self.answer(self.pose(image, sigma, weight).problem)
        height, width = image.shape[2:]
        whole_cells = [(0, (size + CELL - 1) // CELL * CELL - size) for size in (height, width)]
        if is_traced(image) or height % CELL or width % CELL:
            if isinstance(sigma, Noise) and sigma.field is not None:
                sigma = replace(sigma, field=mirror(stretched(sigma.field, image), whole_cells))
            image = mirror(image, whole_cells)
        answer = self.answer(self.pose(image, sigma, weight).problem)
        return answer[:, :, :height, :width]

    @property
    def reach(self) -> int | None:
        """How many pixels away the input can affect the output; None if there is no limit."""
        spec = self.spec
        looks_everywhere = any(
            (spec.adaptive, spec.restart, spec.equilibrium, spec.prox, spec.step, spec.layer)
        )
        if spec.algorithm != "linearised_admm" or not spec.filters or looks_everywhere:
            return None
        if self.reads_noise:  # the coarsest filters, there and back, and one position between
            return spec.depth * (spec.filter_size + 2) * CELL // 2
        return spec.depth * (spec.filter_size - 1)

    def _problem(self, *inputs: Any) -> Posed:
        image, sigma, weight = inputs
        if self.reads_noise:
            return Posed(self._described_problem(image, sigma, weight))
        if isinstance(sigma, Noise):
            raise InputError("this model knows only white noise, so give it one sigma")
        sigma = one_per_sample(sigma, image, "sigma")
        if weight is None:
            weight = self.task.weight_for(sigma)
            if not self.spec.filters and self.task.isotropic:
                weight = weight * math.sqrt(image.shape[1])  # the noise under one root grows so
        level = sigma if self.spec.filters else None
        return Posed(TVDenoising(image, weight, self.task.isotropic, level))

    def _described_problem(
        self, image: Tensor, noise: Scalar | Noise, weight: Scalar | None
    ) -> DescribedDenoising:
        if not isinstance(noise, Noise):
            noise = white_noise(one_per_sample(noise, image, "sigma"), image.shape[1])
        elif noise.spectrum.shape[:-1] != image.shape[:2] or noise.opponent != (
            image.shape[1] == 3
        ):
            raise InputError(
                "a model takes one description of the noise for each image, in the opponent "
                "space if it has three channels; `denoise` takes any"
            )
        noise = moved_to(noise, image.device, image.dtype)
        weight = self.task.weight_for(noise.sigma) if weight is None else weight
        return DescribedDenoising(image, noise, weight)


class Restorer(Model):
    """A model that recovers images from linear measurements.

        measurement = operator(images) + noise

    Train one with `experiment=deblur`, `inpaint` or `mri`, and use it with an operator like the one
    that it was trained for.

    Args:
        task: What it is for, and what it was trained on.
        spec: The description from which its network is built.
    """

    def forward(
        self, measurement: Tensor, operator: Operator, sigma: Scalar | None = None
    ) -> Tensor:
        """The images behind `measurement`, given its `operator` and the noise level `sigma`."""
        if sigma is None:
            sigma = middle_sigma(self.task)
        problem, units = self.pose(measurement, operator, sigma)
        if self.task.operator_profile is not None and not (self.training or is_traced(measurement)):
            what = self.task.modality.pattern_name
            warn_if_unlike(
                image_profile(operator, problem.start.x), self.task.operator_profile, what
            )
        return times(units, self.answer(problem))

    def _problem(self, *inputs: Any) -> Posed:
        measurement, operator, sigma = inputs
        sigma = one_per_sample(sigma, measurement, "sigma")
        if isinstance(gate := self.network[0].regulariser, GatedRegulariser):
            weight = self.task.weight_for(sigma.clamp(min=LEAST_SIGMA))
            layout = CELL, gate.channels
            return Posed(DescribedRestoration(measurement, operator, sigma, weight, layout))
        return Posed(*self.task.modality.pose(self.task, measurement, operator, sigma))


def require_suited(task: TaskSpec, spec: NetworkSpec) -> None:
    if needs_of(spec).is_for_restoring and not task.modality.has_operator:
        raise InputError(f"{spec.shrinkage} is for restoration; a denoiser takes shrinkage=gate")


def warn_outside_range(task: TaskSpec, sigma: Tensor) -> None:
    lowest, highest = task.sigma
    too_low = sigma < lowest / _SIGMA_MARGIN if lowest > _FAINTEST_NOISE else False
    outside = (sigma > highest * _SIGMA_MARGIN) | too_low
    if outside.any():
        worst = sigma[outside].max().item()
        hint = "; images should have 1 for white" if worst > 1 else ""
        warn(
            f"sigma is {255 * worst:.3g}/255, but the model was trained from "
            f"{255 * lowest:.3g}/255 to {255 * highest:.3g}/255{hint}",
            RangeWarning,
        )


def memory_factor(model: Model, images: Tensor) -> int:
    """How many times the memory of the CPU kernels `model` needs here."""
    return 1 if model.fused and images.device.type == "cpu" else _PLAIN_LAYERS_NEED


@torch.no_grad()
def image_profile(operator: Operator, like: Tensor) -> list[float]:
    """The operator's gain on images shaped as `like`, in rings and directions of frequency."""
    probe = torch.randn(
        like.shape[1:], device="cpu", generator=torch.Generator().manual_seed(0)
    ).to(like)
    echo = operator.adjoint(operator(probe.expand_as(like)))[0]
    sent, received = (torch.fft.fft2(x.cpu()) for x in (probe, echo))
    rows, columns = torch.fft.fftfreq(like.shape[2])[:, None], torch.fft.fftfreq(like.shape[3])
    ring = torch.bucketize(torch.hypot(rows, columns), torch.tensor(_RINGS))
    direction = (torch.atan2(rows, columns) / math.pi * _DIRECTIONS).round().long() % _DIRECTIONS
    # The innermost ring has too few frequencies to be split.
    sector = (_DIRECTIONS * (ring - 1) + direction + 1).where(ring > 0, 0).flatten()
    count = 1 + _DIRECTIONS * len(_RINGS)
    passed, total = (
        torch.bincount(sector, (sent.conj() * x).real.sum(0).flatten().double(), count)
        for x in (received, sent)
    )
    return (passed / total).clamp(min=0).sqrt().tolist()  # NaN where the image has no such sector
