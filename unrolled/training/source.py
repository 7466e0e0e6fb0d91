"""What training asks of the application that owns a kind of model."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from unrolled._utils.plugins import Registry
from unrolled.errors import InputError
from unrolled.models import TASKS, Model, NetworkSpec, TaskSpec
from unrolled.training.cases import Case
from unrolled.training.tables import Rows


class Source(ABC):
    """Turns an application's measurements into the problems that its model's network solves."""

    def __init__(self, task: TaskSpec) -> None:
        self.task = task

    @abstractmethod
    def data(self, config: Any, sampling: Any, dataset: Any, root: str | None) -> Any:
        """The data module that a run's config describes."""

    @abstractmethod
    def with_defaults(self, batch: Any, sigma: float | None) -> Any:
        """A batch from a plain `DataLoader`, checked, and with the noise level that it lacks."""

    @abstractmethod
    def inputs(self, batch: Any) -> tuple[Any, ...]:
        """The arguments of the model's `pose`."""

    @abstractmethod
    def case(self, model: Model, batch: Any) -> Case:
        """The batch as problems, with their clean signals."""

    @abstractmethod
    def usage(self, model: Model, folder: Path, allow: list[str]) -> str:
        """A command or a call that runs the trained model."""

    def has_baselines(self, model: Model) -> bool:
        return True

    def scores_without_truth(self, models: Mapping[str, Model], batches: Sequence[Any]) -> Rows:
        raise InputError(f"data={self.task.name} cannot be scored without targets")

    def weights_from(self, earlier: Model, model: Model) -> dict[str, Tensor]:
        """The tensors of `earlier`, under the names that `model` has for them."""
        return earlier.state_dict()

    def config_keys(self, spec: NetworkSpec, has_operator: bool) -> dict[str, Any]:
        """The keys of the group `data` that such a network needs, beyond its task's own."""
        return {}


SOURCES: Registry[type, type[Source]] = Registry("training")
"""By the class of the model."""


def source_of(task: TaskSpec) -> Source:
    return SOURCES[TASKS[task.name].model](task)


def command_for(command: str, folder: Path, allow: list[str]) -> str:
    words = ["--model", str(folder), *(word for name in allow for word in ("--allow", name))]
    return f"{command} {shlex.join(words)}"
