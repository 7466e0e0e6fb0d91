"""Images as a source of problems to train on."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.draws import seeded
from unrolled._utils.targets import instantiate
from unrolled.errors import InputError
from unrolled.imaging.data.patterns import read_patterns
from unrolled.imaging.evaluation.metrics import ImageCase
from unrolled.imaging.evaluation.risk import noise_like, risk_with_noise
from unrolled.imaging.noise.white import estimate_noise
from unrolled.io.matrices import Options
from unrolled.models import Model, NetworkSpec, middle_sigma, needs_of
from unrolled.training.batches import Batch
from unrolled.training.cases import Case
from unrolled.training.source import Source, command_for
from unrolled.training.tables import Rows

_LEAST_RISK = 0.05  # of the noise's variance; a rare estimate from few pixels is negative


class ImageSource(Source):
    def data(self, config: Any, sampling: Any, dataset: Any, root: str | None) -> Any:
        from unrolled.imaging.training.data import ImageData  # it loads Lightning

        keys = config.data
        operator = None if keys.operator is None else instantiate(keys.operator)
        if path := keys.kernel or keys.mask:
            options = Options(keys.decimal, keys.header, keys.max_values)
            operator = read_patterns(Path(path), self.task.modality, options)
        same = "inputs targets varied noise channels patch validation_patch weight_spread"
        return ImageData(
            self.task,
            root,
            dataset=dataset,
            operator=operator,
            unpaired_are_inputs=config.loss.kind == "self_supervised",
            sampling=sampling,
            **{name: getattr(keys, name) for name in same.split()},
        )

    def with_defaults(self, batch: Batch, sigma: float | None) -> Batch:
        has_operator, measurement = self.task.modality.has_operator, batch.measurement
        if has_operator == (batch.pattern is None):
            raise InputError(
                f"operator= is needed for every task but denoising; this is {self.task.name}"
            )
        if not has_operator and sigma is None:
            return batch._replace(sigma=estimate_noise(measurement, channel_axis=1).clamp(min=1e-4))
        level = sigma or middle_sigma(self.task)
        return batch._replace(sigma=measurement.real.new_full((len(measurement),), level))

    def inputs(self, batch: Batch) -> tuple[Any, ...]:
        if not self.task.modality.has_operator:
            return batch.measurement, batch.noise or batch.sigma, batch.weight
        return batch.measurement, self.task.modality.operator(batch.pattern), batch.sigma

    def case(self, model: Model, batch: Batch) -> Case:
        risk = None if self.task.modality.has_operator else partial(self._risk, model, batch)
        return ImageCase(*model.pose(*self.inputs(batch)), batch.clean, batch.sigma, risk)

    def _risk(self, model: Model, batch: Batch) -> tuple[Tensor, Tensor]:
        assert batch.sigma is not None
        noisy, noise, weight = self.inputs(batch)
        output = model(noisy, noise, weight)
        risk = risk_with_noise(lambda x: model(x, noise, weight), noisy, output, noise)
        return risk.maximum(_LEAST_RISK * batch.sigma.square()), output

    def usage(self, model: Model, folder: Path, allow: list[str]) -> str:
        if (command := self.task.modality.command) is not None:
            return command_for(command, folder, allow)
        loaded = f"unrolled.load({str(folder)!r}{f', allow={allow}' if allow else ''})"
        if not self.task.modality.is_general:
            return f"unrolled.restore(measurement, modality={self.task.name!r}, model={loaded})"
        if model.reads_noise:
            return f"unrolled.restore(measurement, kernel=KERNEL, model={loaded})"
        return f"{loaded}(measurement, operator)"

    def has_baselines(self, model: Model) -> bool:
        # They would need thousands of exact solves for every operator; `evaluate` compares with TV.
        return not (model.reads_noise and self.task.modality.has_operator)

    def scores_without_truth(self, models: Mapping[str, Model], batches: Sequence[Batch]) -> Rows:
        """With no clean images there is only Stein's estimate, which trusts the noise level."""
        errors: dict[str, list[Tensor]] = {name: [] for name in ("input", *models)}
        for index, batch in enumerate(batches):
            noisy, noise, _ = self.inputs(batch)
            with seeded(index):
                errors["input"].append(variance := noise_like(noisy, noise).square().mean())
            for name, model in models.items():
                denoiser = partial(model, sigma=noise)
                with seeded(index):
                    risk = risk_with_noise(denoiser, noisy, denoiser(noisy), noise)
                errors[name].append(risk.mean() - variance)
        means = {name: torch.stack(values).mean().item() for name, values in errors.items()}
        return {
            name: {"estimated_psnr": -10 * math.log10(mean)} if mean > 0 else {}
            for name, mean in means.items()
        }

    def weights_from(self, earlier: Model, model: Model) -> dict[str, Tensor]:
        if (
            earlier.reads_noise
            and self.task.modality.has_operator > earlier.task.modality.has_operator
        ):
            depths = len(model.network), len(earlier.network)
            return _spread_over(model.state_dict(), earlier.state_dict(), *depths)
        return earlier.state_dict()

    def config_keys(self, spec: NetworkSpec, has_operator: bool) -> dict[str, Any]:
        keys: dict[str, Any] = {"channels": 3} if needs_of(spec).trains_in_colour else {}
        if needs_of(spec).reads_noise:
            restoring = {"varied": not has_operator, "patch": 96}
            keys |= restoring if self.task.modality.has_operator else {"noise": "mixed"}
        return keys


def _spread_over(
    names: Collection[str], denoiser: dict[str, Tensor], depth: int, own_depth: int
) -> dict[str, Tensor]:
    """A denoiser's filters and gates, each for the layers at its place in another network."""
    taken: dict[str, Tensor] = {}
    for name in names:
        if found := re.fullmatch(r"(network\.layers\.)(\d+)(\.regulariser\..*)", name):
            source = f"{found[1]}{int(found[2]) * own_depth // depth}{found[3]}"
            taken |= {name: denoiser[source]} if source in denoiser else {}
    return taken or denoiser
