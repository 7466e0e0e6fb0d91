"""The optimiser that a config names."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim import Optimizer

from unrolled.errors import InputError
from unrolled.training._muon import Muon
from unrolled.training.config import Config

# A run's folder names one of these, so that resuming it runs no other code.
_KNOWN: dict[str, Any] = {"unrolled.training.Muon": Muon} | {
    f"torch.optim.{name}": kind
    for name, kind in vars(torch.optim).items()
    if isinstance(kind, type) and issubclass(kind, Optimizer)
}


def build_optimiser(parameters: Iterable[Tensor], config: Config) -> Optimizer:
    rate = config.trainer.learning_rate
    if config.optimizer is None:
        return torch.optim.Adam(parameters, rate, betas=(0.9, 0.99), foreach=True)
    arguments = {"lr": rate} | config.optimizer
    target = arguments.pop("_target_", None)
    if target not in _KNOWN:
        raise InputError(
            f"optimizer._target_ must be unrolled.training.Muon or a class of torch.optim, "
            f"not {target!r}"
        )
    try:
        return _KNOWN[target](parameters, **arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"optimizer: {error}") from error
