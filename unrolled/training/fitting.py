"""A `Trainer` for `fit`, which writes no file and shows only its own progress."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning import Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unrolled.training.callbacks import Progress
from unrolled.training.learner import Learner, adapt, remember
from unrolled.training.problem_data import ProblemData


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module=r"lightning\.")
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _as_signalled() -> Iterator[None]:
    """Lightning exits with 0 when terminated. On Ctrl-C it exits, and ignores any later one."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


def train_in_memory(learner: Learner, data: ProblemData, epochs: int, progress: bool) -> None:
    """Leaves the learner with its best weights, on the problems' device."""
    device = data.batches["train"][0].counted.device
    adapt(learner, data)
    if not any(parameter.requires_grad for parameter in learner.parameters()):
        return remember(learner.model.network, data)
    with quiet_lightning(), torch.enable_grad(), _as_signalled():
        Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_epochs=epochs,
            num_sanity_val_steps=-1,
            callbacks=[Progress(progress)],
            plugins=[LightningEnvironment()],  # one process, even within a cluster's job
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,
        ).fit(learner, data)
    learner.model.load_state_dict(learner.best)
    learner.to(device).zero_grad()
    return remember(learner.model.network, data)
