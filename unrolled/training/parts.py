"""The data, the model, the learner and the trainer that a config describes."""

import inspect
import logging
import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from torch.optim import Optimizer

from unrolled._utils.devices import choose_device
from unrolled._utils.draws import seeded
from unrolled._utils.targets import TARGET, instantiate, locate
from unrolled.core import Network
from unrolled.errors import InputError, NotApplicableError, TheoremWarning
from unrolled.io.run_folder import CHECKPOINT, METRICS
from unrolled.models import build, described, holds_network, load
from unrolled.problems import Problem
from unrolled.training.callbacks import MetricsFile, Progress, SafeCheckpoints, SeededSteps
from unrolled.training.config import FAMILIES, Config
from unrolled.training.data import Data, Sampling
from unrolled.training.families import FAMILY_READERS, Problems, all_seeded, holds_problems
from unrolled.training.learner import Learner, adapt
from unrolled.training.problem_data import ProblemData
from unrolled.training.source import source_of
from unrolled.training.start import take_weights


def prepare(config: Config, allow: Collection[str] = ()) -> tuple[Data, Learner]:
    """Every mistake in a config's data, model or loss shows here, before any file is written."""
    choose_device(config.trainer.accelerator)
    if config.data.task in FAMILIES:
        return _for_family(config, allow)
    with seeded(config.seed):  # for whatever the user's own classes draw
        model = build(config.task_spec(), config.network_spec())
        dataset, root = _own_data(config)
        if dataset is not None and holds_problems(dataset):
            return _for_family(config, allow)
        model.network.checkpoint = config.trainer.gradient == "checkpoint"
        if config.start_from is not None:
            take_weights(model, config.start_from, config.freeze_start, allow)
        elif config.freeze_start:
            raise InputError("freeze_start needs a model to start from: add start_from=RUN")
        data = source_of(model.task).data(config, _sampling(config), dataset, root)
        model.task = data.task
        learner = _learner(model, config)
        try:
            with torch.no_grad():
                batches = data.splits["train"]
                batch = batches[0]
                model.network[0].start(model.pose(*batches.inputs(batch)).problem)
                if batch.clean is None or not config.loss.is_objective:
                    learner.eval().loss_and_output(batch)
        except NotApplicableError as error:
            raise NotApplicableError(
                f"{config.model.algorithm} does not apply to data={config.data.task}: {error}"
            ) from error
    return data, learner.train()


def untrained_network(config: Config, allow: Collection[str] = ()) -> Network:
    """That of a run on a family of problems."""
    if config.freeze_start or config.trainer.gradient == "implicit":
        raise InputError(
            "freeze_start and trainer.gradient=implicit are not for families of problems"
        )
    if config.start_from is not None:
        if not holds_network(config.start_from):
            raise InputError(
                f"start_from={config.start_from} was not trained on a family of problems"
            )
        return load(config.start_from, allow=allow)
    with seeded(config.seed), warnings.catch_warnings():
        warnings.simplefilter("ignore", TheoremWarning)
        return config.network_spec().build()


def _for_family(config: Config, allow: Collection[str]) -> tuple[Data, Learner]:
    network, loss, sampling = untrained_network(config, allow), config.loss, _sampling(config)
    described(network)  # one that no file can hold is refused before it trains
    network.checkpoint = config.trainer.gradient == "checkpoint"
    config = replace(config, loss=replace(loss, kind=loss.on_problems))
    data = ProblemData(
        _problems(config, sampling.held_out_seed),
        test=0.15,
        sampling=sampling,
        progress=config.trainer.progress,
    )
    learner = _learner(network, config)
    network[0].start(data.batches["train"][0].problem)
    adapt(learner, data)
    return data, learner


def _problems(config: Config, seed: int) -> Problems:
    if config.data.problems is not None:
        return FAMILY_READERS[config.data.task](Path(config.data.problems), config.data.max_values)
    if config.data.own is None:
        key = (
            "problems=FILE" if config.data.task == "qp" else "_target_, a function that gives them"
        )
        raise InputError(f"data={config.data.task} needs its problems: add data.{key}")
    with all_seeded(seed):
        made = _own_data(config)[0]
    return (lambda: _own_data(config)[0]) if isinstance(made, Problem) else made


def _own_data(config: Config) -> tuple[Any, str | None]:
    """What `data._target_` gives, and the root unless that took it."""
    own, root = config.data.own, config.data.root
    if own is None:
        return None, root
    takes_root = "root" in inspect.signature(locate(own[TARGET])).parameters
    made = instantiate(own, **({"root": root} if root and takes_root else {}))
    return made, None if takes_root else root


def _sampling(config: Config) -> Sampling:
    data = config.data
    held_out_seed = config.seed if data.held_out_seed is None else data.held_out_seed
    return Sampling(
        *(data.batch_size, config.trainer.steps_per_epoch),
        *(data.validation_size, data.held_out_batches),
        *(config.seed, held_out_seed, data.workers),
    )


def _learner(model: Any, config: Config) -> Learner:
    loss, settings = config.loss, config.trainer
    optimizer = scheduler = None
    if config.optimizer is not None:
        optimizer = partial(instantiate, config.optimizer, lr=settings.learning_rate)
    if config.scheduler is not None:
        scheduler = partial(_scheduler, config.scheduler)
    if optimizer or scheduler:  # made once now, for their mistakes
        trial = (optimizer or torch.optim.Adam)([torch.zeros(1, requires_grad=True)])
        if scheduler:
            scheduler(trial)
    return Learner(
        model,
        loss.kind if loss.own is None else _own_loss(loss.own),
        every=loss.every,
        power=loss.power,
        learning_rate=settings.learning_rate,
        clip=settings.clip,
        optimizer=optimizer,
        scheduler=scheduler,
    )


def _own_loss(node: dict[str, Any]) -> Any:
    """A class is made first. A function is the loss itself."""
    return instantiate(node | {"_partial_": not inspect.isclass(locate(node[TARGET]))})


def _scheduler(node: dict[str, Any], optimiser: Optimizer) -> dict[str, Any]:
    for_lightning: dict[str, Any] = {
        key: node[key] for key in ("interval", "monitor", "frequency") if key in node
    }
    own = {key: value for key, value in node.items() if key not in for_lightning}
    return {"scheduler": instantiate(own, optimiser), **for_lightning}


def build_trainer(config: Config, folder: Path) -> Trainer:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    settings, checkpoint = config.trainer, folder / CHECKPOINT
    own = dict(settings.own or {})
    own = {
        key: instantiate(x) if isinstance(x, dict) and TARGET in x else x for key, x in own.items()
    }
    several = settings.devices != 1 or settings.nodes > 1
    callbacks = [
        MetricsFile(folder / METRICS),
        Progress(settings.progress),
        SeededSteps(config.seed),
    ]
    if own.get("enable_checkpointing", True):
        last = ModelCheckpoint(
            checkpoint.parent,
            checkpoint.stem,
            save_on_train_epoch_end=True,
            enable_version_counter=False,
        )
        callbacks.append(last)
    loggers = [_tensorboard(folder)] if config.logger.tensorboard else []
    loggers += [instantiate(config.logger.own)] if config.logger.own else []
    arguments: dict[str, Any] = {
        "accelerator": choose_device(settings.accelerator).type,
        "devices": "auto" if settings.devices == -1 else settings.devices,
        "num_nodes": settings.nodes,
        # The first layer's inertia and the last layer's relaxation never reach the loss.
        "strategy": DDPStrategy(find_unused_parameters=True) if several else "auto",
        "precision": settings.precision,
        "max_epochs": settings.epochs,
        "num_sanity_val_steps": -1,  # scores the untrained network
        "logger": loggers or False,
        "callbacks": callbacks + list(map(instantiate, config.callbacks.values())),
        "plugins": [SafeCheckpoints()],
        "default_root_dir": folder,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        "inference_mode": False,
    }
    if "callbacks" in own:
        raise InputError("name each callback as callbacks.NAME._target_, not trainer.callbacks")
    try:
        return Trainer(**arguments | own)
    except (TypeError, ValueError, RuntimeError, MisconfigurationException) as error:
        raise InputError(f"trainer: {error}") from error


def _tensorboard(folder: Path) -> TensorBoardLogger:
    try:
        return TensorBoardLogger(folder, "tensorboard", version="", default_hp_metric=False)
    except ModuleNotFoundError as error:
        raise InputError("logger=tensorboard needs: pip install tensorboard") from error
