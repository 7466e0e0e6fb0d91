"""`ImageData`."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.checks import require_choice, require_fields
from unrolled._utils.resources import PHOTOGRAPHS
from unrolled.errors import InputError
from unrolled.imaging.data.images import (
    Example,
    ImageBatches,
    ImageItems,
    MeasuredBatches,
    Patterns,
    measured_folders,
)
from unrolled.imaging.data.mixed_noise import MixedNoiseBatches
from unrolled.imaging.data.pairs import looks_like_pairs
from unrolled.imaging.data.patterns import read_patterns
from unrolled.imaging.data.photographs import split_folder
from unrolled.imaging.data.varied import VariedBatches
from unrolled.imaging.models import image_profile
from unrolled.imaging.problems.noise import Noise
from unrolled.imaging.regularisers.pyramid import CELL
from unrolled.models import TaskSpec, profile_range
from unrolled.operators import LinearMap, Operator
from unrolled.training import examples
from unrolled.training.batches import SPLITS
from unrolled.training.data import Data, Sampling, settings_of

PathName = str | PathLike[str]
_PROFILED_BATCHES = 8
_SURVEYED_EXAMPLES = 32


class ImageData(Data):
    """Batches of image patches for a `Learner`, from folders or from your own `Dataset`.

    Clean images are degraded as they are drawn, as the task says:

        measurement = operator(clean) + noise

    Choose `inputs` instead when you have real measurements. A tenth of the images, at most 12, are
    held out to validate and as many to test, unless there are subfolders train, val and test. Its
    attribute `task` then also records the noise levels and operators, so build the model from that.

    Args:
        task: What to simulate, or for `inputs` what kind of measurement they are.
        root: A folder of clean images. The default is the bundled photographs.
        inputs: A folder of your own measurements, in place of `root`.
        targets: The folder of what they should become, matched by name.
        dataset: In place of folders. An item is a clean image, or (input, target).
        operator: A file, a folder or a list of blur kernels or masks, or your own `Operator` or
            linear function. By default the task draws its own.
        varied: Whether every sample has its own random kernel or mask, as for the shipped models.
            For the task "operator", those are blurs, reductions and masks in turn.
        noise: For clean images, "white", or "mixed" for every kind that `denoise` knows. For
            measurements, "white" or "mixed" says what to estimate, and "known" takes the task's σ.
        channels: 1 for grey, or 3 for colour.
        patch: The side of a training patch.
        validation_patch: The side of a validation or test patch, at most.
        weight_spread: Train on weights up to this factor either side of the task's own.
        unpaired_are_inputs: Whether a `dataset` of single images holds measurements.
        sampling: The sizes and seeds of the batches.

    Example:
        >>> data = ImageData(unrolled.models.TaskSpec("tv"), patch=32)
        >>> data.splits["train"][0].clean.shape
        torch.Size([8, 1, 32, 32])
    """

    def __init__(
        self,
        task: TaskSpec,
        root: PathName | None = None,
        *,
        inputs: PathName | None = None,
        targets: PathName | None = None,
        dataset: Any = None,
        operator: Any = None,
        varied: bool = False,
        noise: str = "white",
        channels: int = 1,
        patch: int = 48,
        validation_patch: int = 96,
        weight_spread: float = 1.0,
        unpaired_are_inputs: bool = False,
        sampling: Sampling | None = None,
    ) -> None:
        super().__init__(sampling)
        self.task, self.channels, self.noise = task, channels, noise
        self.patch, self.validation_patch = patch, validation_patch
        require_fields(self, ("channels", "patch", "validation_patch"))
        require_choice(noise, ("white", "mixed", "known"), "noise")
        if sum(each is not None for each in (root, inputs or targets, dataset)) > 1:
            raise InputError("give only one of root, inputs with targets, and a dataset")
        if varied and (
            not task.modality.has_operator
            or any(x is not None for x in (operator, inputs, dataset))
        ):
            raise InputError("varied draws its own operators, for the clean images of root")
        self.varied = varied
        self.patterns = [] if varied else self._patterns(operator)
        items = None if dataset is None else ImageItems(dataset)
        side = max(self._fixed_size() or (patch,))
        if items is not None and (items.is_paired or unpaired_are_inputs):
            self._take_measurements(examples.split_lazily(items.measured, items.count))
        elif items is not None:
            self._take_clean(examples.split_lazily(items.first, items.count), weight_spread)
        elif inputs is not None:
            folders = _path(inputs), None if targets is None else _path(targets)
            self._take_measurements(measured_folders(*folders, channels, side))
        else:
            folder = _path(root or targets or PHOTOGRAPHS)
            if folder.is_dir() and looks_like_pairs(folder):
                raise InputError(
                    f"{folder} seems to hold noisy and clean pairs, but data.root is for clean "
                    "images; give data.inputs and data.targets instead"
                )
            in_colour = 3 if noise == "mixed" or varied else channels
            self._take_clean(split_folder(folder, in_colour, side), weight_spread)
        if task.modality.has_operator and not varied:
            self.task = replace(self.task, operator_profile=self._profile())

    def _patterns(self, operator: Any) -> Patterns:
        modality = self.task.modality
        if operator is None:
            if not modality.can_draw:
                raise InputError(f"data={modality.name} needs data.operator._target_")
            return []
        if not modality.has_operator:
            raise InputError("denoising has no operator; use data=deblur, inpaint, mri or operator")
        if isinstance(operator, str | PathLike):
            return read_patterns(_path(operator), modality)
        if isinstance(operator, list):
            return operator
        if isinstance(operator, Operator | Tensor):
            return [operator]
        if not callable(operator):
            raise InputError(f"the operator must be an Operator or a function, not {operator!r}")
        return [LinearMap(operator, torch.zeros(1, self.channels, self.patch, self.patch))]

    def _fixed_size(self) -> tuple[int, int] | None:
        """The one size of image that the operator takes, if it may not take others."""
        if not self.patterns:
            return None
        if not isinstance(first := self.patterns[0], Tensor):
            return self.patch, self.patch
        return self.task.modality.size_for(first)

    def _size(self, split: str, images: Sequence[Tensor]) -> tuple[int, int]:
        shapes = [images[i].shape[-2:] for i in _survey(images)]
        if self.task.modality.pattern_is_on_pixels:
            shapes += [mask.shape[-2:] for mask in self.patterns if isinstance(mask, Tensor)]
        side = min(self.patch if split == "train" else self.validation_patch, *map(min, shapes))
        if split != "train" and side > CELL and side < self.validation_patch:
            side -= side % CELL  # which every kind of network takes
        return self._fixed_size() or (side, side)

    def _take_clean(self, groups: Sequence[Sequence[Tensor]], weight_spread: float) -> None:
        self.splits = {}
        for split, images in zip(SPLITS, groups, strict=True):
            settings, size = settings_of(self, split), self._size(split, images)
            simulation = VariedBatches if self.varied else MixedNoiseBatches
            self.splits[split] = (
                simulation(*settings, images, size[0], self.channels)
                if self.varied or self.noise == "mixed"
                else ImageBatches(*settings, images, size, weight_spread, self.patterns)
            )

    def _take_measurements(self, groups: Sequence[Sequence[Example]]) -> None:
        modality = self.task.modality
        if modality.has_operator and len(self.patterns) != 1:
            raise InputError(
                "your own measurements need the one kernel, mask or operator behind them"
            )
        pattern = self.patterns[0] if self.patterns else None
        whole = self._fixed_size() is not None
        surveyed = [group[i].measurement for group in groups for i in _survey(group)]
        modality.require_pairs(surveyed, pattern)
        noise = (
            "known" if modality.has_operator else {"mixed": "described"}.get(self.noise, self.noise)
        )
        splits = {}
        for split, group in zip(SPLITS, groups, strict=True):
            images = [group[i].measurement for i in _survey(group)]
            size = None if whole else self._size(split, images)
            splits[split] = MeasuredBatches(*settings_of(self, split), group, size, noise, pattern)
        self.splits = dict(splits)
        if noise != "known":
            found = map(splits["train"].noise_of, _survey(groups[0]))
            levels = torch.stack([x.sigma if isinstance(x, Noise) else x for x in found])
            low, high = (end.item() for end in levels.clamp(1e-4, 1).aminmax())
            self.task = replace(self.task, sigma=(low, high))

    def _profile(self) -> list[list[float]]:
        batches, profiles = self.splits["train"], []
        for index in range(max(_PROFILED_BATCHES, len(self.patterns))):
            measurement, operator, _ = batches.inputs(batches[index])
            profiles.append(image_profile(operator, operator.adjoint(measurement)))
        return profile_range(profiles)


def _survey(images: Sequence[object]) -> Sequence[int]:
    """All of a list's numbers, but few of a dataset's, whose items may be slow to fetch."""
    step = 1 if isinstance(images, list) else 1 + len(images) // _SURVEYED_EXAMPLES
    return range(0, len(images), step)


def _path(name: PathName) -> Path:
    return Path(name).expanduser()
