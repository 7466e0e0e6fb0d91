"""Models that restore images."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from unrolled._utils.checks import one_per_sample
from unrolled._utils.tensors import Scalar, is_traced, times
from unrolled.errors import InputError
from unrolled.models._base import Model, Posed
from unrolled.models._profile import image_profile, warn_if_unlike
from unrolled.models._spec import middle_sigma
from unrolled.operators import Operator, mirror
from unrolled.problems import (
    LEAST_SIGMA,
    DescribedDenoising,
    DescribedRestoration,
    Noise,
    TVDenoising,
    moved_to,
    stretched,
    white_noise,
)
from unrolled.regularisers import CELL, GatedRegulariser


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
