"""Restoring a batch as the flags of `unrolled restore` say."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.devices import choose_device
from unrolled.cli._common import describe, matrix_options, stored_model
from unrolled.imaging.data.patterns import read_pattern
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.measurements import Description
from unrolled.imaging.tasks.restore import restored
from unrolled.imaging.tasks.restore_tv import restore_tv

_MOST_REPORTED = 8
_PASSED_ON = "scale", "boundary", "modality", "shape", "centre"


class Job:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.device = arguments, choose_device(arguments.device)
        self.options = matrix_options(arguments)
        name = arguments.model
        self.model = None if name is None else stored_model(name, arguments, self.device)

    def pattern(self, path: Path | None, modality: Modality) -> Tensor | None:
        if path is None:
            return None
        return read_pattern(path, modality, self.arguments.max_pixels, self.options)

    @torch.no_grad()
    def __call__(
        self, batch: Tensor, white: float | None, channel_axis: int | None = 1, **operator: Any
    ) -> Tensor:
        arguments, batch = self.arguments, batch.to(self.device)
        operator = {name: getattr(arguments, name) for name in _PASSED_ON} | operator
        if arguments.weight is not None:
            options = {"tol": arguments.tol, "channel_axis": channel_axis, "white": white}
            solution = restore_tv(batch, arguments.weight, **operator, **options)
            print(describe(solution))
            return solution.x
        described = Description(**operator, impulses=arguments.impulses)
        result, used = restored(
            batch, described, self.model, arguments.sigma, channel_axis, white, True
        )
        if arguments.sigma is None:
            levels = [f"{255 * each:.3g}/255" for each in used[:_MOST_REPORTED].tolist()]
            print("sigma", ", ".join(levels) + ", …" * (len(used) > _MOST_REPORTED))
        return result
