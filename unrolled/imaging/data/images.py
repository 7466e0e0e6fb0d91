"""Batches of image patches: clean ones that are degraded as they are drawn, or the user's pairs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms import v2

from unrolled._utils.draws import below
from unrolled.imaging.data.pairs import match_folders, read_pairs
from unrolled.imaging.data.photographs import (
    split_files,
    split_folder,
    with_channels,
    within_memory,
)
from unrolled.imaging.io.units import white_level
from unrolled.imaging.noise.survey import describe_noise
from unrolled.imaging.noise.white import estimate_noise
from unrolled.imaging.problems.noise import Noise, stacked
from unrolled.io.limits import MAX_PIXELS
from unrolled.models import TaskSpec, middle_sigma
from unrolled.operators import Operator
from unrolled.training.batches import Batch, Batches
from unrolled.training.examples import DatasetItems

Patterns = Sequence[Tensor | Operator]
Size = tuple[int, int]


class ImageBatches(Batches):
    """Random patches, flipped and turned, with noise levels spread evenly in the logarithm.

    Each batch takes the next of `patterns`, if there are any, or else one that the task draws.
    """

    def __init__(
        self,
        task: TaskSpec,
        size: int,
        seed: int,
        split: str,
        images: Sequence[Tensor],
        patch: int | Size,
        weight_spread: float = 1.0,
        patterns: Patterns = (),
    ) -> None:
        super().__init__(task, size, seed, split)
        self.images, self.weight_spread, self.patterns = images, weight_spread, patterns
        self.augment = v2.Compose(
            [v2.RandomCrop(patch), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
        )

    def draw(self, index: int) -> Batch:
        patches = [self.augment(self.images[i]) for i in self.chosen(len(self.images), index)]
        square = patches[0].shape[1] == patches[0].shape[2]
        clean = torch.stack([x.mT if square and i % 2 else x for i, x in enumerate(patches)])
        lowest, highest = self.task.sigma
        sigma = lowest * torch.exp(self._strata() * math.log(highest / lowest))
        pattern = self.patterns[index % len(self.patterns)] if self.patterns else None
        if self.task.modality.pattern_is_on_pixels and isinstance(pattern, Tensor):
            cut = v2.RandomCrop(clean.shape[2:])
            pattern = torch.stack([cut(pattern[None]) for _ in clean])
        measurement, pattern = self.task.modality.simulate(self.task, clean, sigma, pattern)
        weight = None
        if self.weight_spread != 1:
            weight = self.task.weight_for(sigma) * self.weight_spread ** (2 * self._strata() - 1)
        return Batch(measurement, clean, sigma, pattern, weight)

    def _strata(self) -> Tensor:
        """One draw from each equal part of [0, 1], so that every batch spans the range."""
        return (torch.randperm(self.size) + torch.rand(self.size)) / self.size


@dataclass(frozen=True)
class Example:
    """One of the user's measurements, and what it should become if that is known."""

    measurement: Tensor
    clean: Tensor | None


class MeasuredBatches(Batches):
    """Patches of the user's own measurements.

    `noise` is "white" or "described" to estimate each image's noise, or "known" for the task's σ.
    """

    def __init__(
        self,
        task: TaskSpec,
        size: int,
        seed: int,
        split: str,
        examples: Sequence[Example],
        patch: Size | None,
        noise: str,
        pattern: Tensor | Operator | None = None,
    ) -> None:
        super().__init__(task, size, seed, split)
        self.examples, self.patch, self.noise, self.pattern = examples, patch, noise, pattern
        self._estimates: dict[int, Tensor | Noise] = {}

    def noise_of(self, number: int) -> Tensor | Noise:
        if self.noise == "known":
            return torch.tensor(middle_sigma(self.task))
        if number not in self._estimates:
            estimate = describe_noise if self.noise == "described" else estimate_noise
            self._estimates[number] = estimate(self.examples[number].measurement, channel_axis=0)
        return self._estimates[number]

    def draw(self, index: int) -> Batch:
        chosen = self.chosen(len(self.examples), index)
        measurement, clean, mask = (
            None if parts[0] is None else torch.stack(parts)
            for parts in zip(*(self._patches(self.examples[i]) for i in chosen), strict=True)
        )
        assert measurement is not None
        estimates = [self.noise_of(i) for i in chosen]
        noise = (
            stacked(found) if (found := [x for x in estimates if isinstance(x, Noise)]) else None
        )
        sigma = torch.stack([x.sigma if isinstance(x, Noise) else x for x in estimates])
        if mask is not None:
            return Batch(measurement * mask, clean, sigma, mask)
        return Batch(measurement, clean, sigma.clamp(min=1e-4), self.pattern, noise=noise)

    def _patches(self, example: Example) -> list[Tensor | None]:
        masked = self.task.modality.pattern_is_on_pixels
        mask = self.pattern[None] if masked and isinstance(self.pattern, Tensor) else None
        parts = [example.measurement, example.clean, mask]
        if self.patch is None:
            return parts
        spans = zip(example.measurement.shape[1:], self.patch, strict=True)
        (top, rows), (left, columns) = ((below(size - own + 1), own) for size, own in spans)
        # A kernel has a direction, so its images must keep theirs.
        flips = [dim for dim in (1, 2) if not self.task.modality.has_operator and below(2)]
        return [
            None if x is None else x[:, top : top + rows, left : left + columns].flip(flips)
            for x in parts
        ]


def measured_folders(
    inputs: Path, targets: Path | None, channels: int, patch: int
) -> list[Sequence[Example]]:
    if targets is None:
        return [
            [Example(x, None) for x in split] for split in split_folder(inputs, channels, patch)
        ]

    def read(part: str) -> list[list[Tensor]]:
        """Each pair as one image with both sets of channels, so that they are cut alike."""
        files = match_folders(inputs / part, targets / part)
        return [
            [
                within_memory(torch.cat([with_channels(x, channels) for x in pair[1:]]), len(files))
                for pair in read_pairs({name: paths}, MAX_PIXELS)
            ]
            for name, paths in files.items()
        ]

    return [[Example(*x.chunk(2)) for x in split] for split in split_files(inputs, read, patch)]


class ImageItems(DatasetItems):
    def prepared(self, x: Tensor) -> Tensor:
        if not (x.is_floating_point() or x.is_complex()):
            x = x / white_level(x.numpy())
        if x.ndim == 3 and x.shape[2] <= 4 < x.shape[0]:
            x = x.movedim(2, 0)
        return x[None] if x.ndim == 2 else x

    def measured(self, number: int) -> Example:
        first, *rest = self.parts(number)
        return Example(first, rest[0] if rest else None)
