"""`ProblemData`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from unrolled.errors import InputError
from unrolled.training.data import Data, Sampling, as_it_is
from unrolled.training.families import (
    FamilyBatches,
    ProblemBatch,
    Problems,
    divided,
    gathered,
    joined,
)


class ProblemData(Data):
    """Batches from a family of your own problems, for a `Learner` that holds a bare `Network`.

    It solves each problem once, to have a target for it, and holds some out.

    Args:
        problems: As in `fit`.
        targets: As in `fit`.
        solved: Whether to solve the problems that have no targets. The losses "objective" and "gap"
            need none.
        validation: The share that validates, up to 256 samples.
        test: The share that tests, likewise. With none, the validation problems stand in.
        sampling: The size of a training batch, and the seeds. The default has batches of 64.
        progress: Whether to show how far the solving has come.
    """

    def __init__(
        self,
        problems: Problems,
        targets: Tensor | Sequence[Tensor] | None = None,
        *,
        solved: bool = True,
        validation: float = 0.15,
        test: float = 0.0,
        sampling: Sampling | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(sampling or Sampling(batch_size=64))
        if not (validation > 0 and test >= 0 and validation + test < 1):
            raise InputError(
                f"validation must be a share above 0 that leaves some to train on, not {validation}"
            )
        seed = self.sampling.held_out_seed
        batches = gathered(problems, targets, solved, seed, progress)
        shares = [validation, test] if test else [validation]
        train, val, *rest = map(joined, divided(batches, shares, seed))
        self.batches = {"train": train, "val": val, "test": rest[0] if rest else val}
        """The problems of each split."""

    def train_dataloader(self) -> DataLoader[Any]:
        """The training batches of the current epoch."""
        batches = FamilyBatches(self._here("train"), self.sampling.batch_size, self.sampling.seed)
        return _loader(batches, self._steps())

    def _held_out(self, split: str) -> DataLoader[Any]:
        # Every process scores them all, as they may be too few to share out.
        return _loader(self._here(split), None)

    def _here(self, split: str) -> list[ProblemBatch]:
        assert self.trainer is not None
        device: torch.device = self.trainer.strategy.root_device
        return [batch.to(device) for batch in self.batches[split]]


def _loader(batches: Any, order: Any) -> DataLoader[Any]:
    """With no generator of its own, it would draw from the global one at each epoch."""
    return DataLoader(
        batches, None, sampler=order, collate_fn=as_it_is, generator=torch.Generator()
    )
