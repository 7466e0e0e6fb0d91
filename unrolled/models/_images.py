"""Models that restore images."""

import math
from typing import Any

from torch import Tensor

from unrolled._utils.checks import one_per_sample
from unrolled._utils.tensors import Scalar
from unrolled.errors import InputError
from unrolled.models._base import Model, Posed
from unrolled.operators import Operator
from unrolled.problems import TVDenoising, TVRestoration


class Denoiser(Model):
    """Denoises a batch (N, C, H, W) whose noise has standard deviation `sigma`.

    `weight` overrides the model's own rule. Learned filters take three channels in an opponent
    colour space; TV couples them under one root.
    """

    def forward(self, image: Tensor, sigma: Scalar, weight: Scalar | None = None) -> Tensor:
        if image.ndim != 4:
            raise InputError(f"a model takes images as (N, C, H, W), not {tuple(image.shape)}")
        return self.answer(self.pose(image, sigma, weight).problem)

    @property
    def reach(self) -> int | None:
        """How many pixels away the input can affect the output; None if there is no limit."""
        spec = self.spec
        looks_everywhere = spec.adaptive or spec.restart or spec.equilibrium
        if spec.algorithm != "linearised_admm" or not spec.filters or looks_everywhere:
            return None
        return spec.depth * (spec.filter_size - 1)

    def _problem(self, *inputs: Any) -> Posed:
        image, sigma, weight = inputs
        sigma = one_per_sample(sigma, image, "sigma")
        if weight is None:
            weight = self.task.weight_for(sigma)
            if not self.spec.filters and self.task.isotropic:
                weight = weight * math.sqrt(image.shape[1])  # the noise under one root grows so
        level = sigma if self.spec.filters else None
        return Posed(TVDenoising(image, weight, self.task.isotropic, level))


class Restorer(Model):
    """Recovers images from `measurement` = operator(images) + noise of deviation `sigma`."""

    def forward(
        self, measurement: Tensor, operator: Operator, sigma: Scalar | None = None
    ) -> Tensor:
        if sigma is None:
            sigma = math.sqrt(self.task.sigma[0] * self.task.sigma[1])
        return self.answer(self.pose(measurement, operator, sigma).problem)

    def _problem(self, *inputs: Any) -> Posed:
        measurement, operator, sigma = inputs
        sigma = one_per_sample(sigma, measurement, "sigma")
        weight = self.task.weight_for(sigma)
        problem = TVRestoration(measurement, operator, weight, self.task.isotropic)
        problem.level = sigma
        return Posed(problem)
