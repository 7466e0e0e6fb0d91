"""One training run, from a config to a folder."""

import json
import logging
import time
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from lightning import Trainer
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from omegaconf import DictConfig, OmegaConf
from yaml import YAMLError

from unrolled._utils.devices import choose_device
from unrolled._utils.files import write_text
from unrolled.errors import InputError, NotApplicableError
from unrolled.io.run_folder import CHECKPOINT, CONFIG, FAILURE, METRICS, RESULTS
from unrolled.models import MODEL_FILE, SHIPPED, Model, build, load, save
from unrolled.training.callbacks import MetricsFile, Progress, SafeCheckpoints
from unrolled.training.config import Config, parse
from unrolled.training.datamodule import Data
from unrolled.training.module import Training
from unrolled.training.optimisers import build_optimiser


def train(config: Config, folder: Path) -> None:
    """Train, or carry on if `folder` holds an unfinished run of the same config."""
    started = time.perf_counter()
    data, model = prepare(config)
    if getattr(rank_zero_only, "rank", 0) == 0:
        _claim(folder, config)
    training = Training(model.train(), config, data.splits)
    trainer = _trainer(config, folder)
    checkpoint = folder / CHECKPOINT
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module=r"lightning\.")
        if any(parameter.requires_grad for parameter in model.parameters()):
            trainer.fit(training, data, ckpt_path=checkpoint if checkpoint.exists() else None)
            model.load_state_dict(training.best)
    if not trainer.is_global_zero:
        return
    save(model, folder / MODEL_FILE)
    results: dict[str, object] = {"seconds": time.perf_counter() - started}
    if losses := [row["val_loss"] for row in training.history]:
        results["validation"] = {"untrained": losses[0], "last": losses[-1], "best": min(losses)}
    if config.summary:
        from unrolled.training.summary import summarise

        results["test"] = summarise(model.cpu().eval(), data.splits, folder)
    write_text(folder / RESULTS, json.dumps(results, indent=2))
    (folder / FAILURE).unlink(missing_ok=True)


def prepare(config: Config) -> tuple[Data, Model]:
    """The data and the untrained model. Every mistake in a config shows here, before any file."""
    choose_device(config.trainer.accelerator)
    model = build(config.task_spec(), config.network_spec())
    model.network.checkpoint = config.trainer.gradient == "checkpoint"
    if config.start_from is not None:
        _start_from(model, config.start_from, config.freeze_start)
    elif config.freeze_start:
        raise InputError("freeze_start needs a model to start from: add start_from=RUN")
    if config.optimizer is not None:
        build_optimiser(model.parameters(), config)
    data = Data(config)
    batches = data.splits["train"]
    try:
        with torch.no_grad():
            model.network[0].start(model.pose(*batches.inputs(batches[0])).problem)
    except NotApplicableError as error:
        raise NotApplicableError(
            f"{config.model.algorithm} does not apply to data={config.data.task}: {error}"
        ) from error
    return data, model


def _start_from(model: Model, source: str, freeze: bool) -> None:
    """Take every tensor of `source`. The model may have more, which stay as they were built."""
    earlier = load(source)
    if (earlier.task.name, earlier.spec.algorithm) != (model.task.name, model.spec.algorithm):
        raise InputError(
            f"start_from={source} is {earlier.spec.algorithm} for data={earlier.task.name}, "
            f"not {model.spec.algorithm} for data={model.task.name}"
        )
    own, taken = model.state_dict(keep_vars=True), earlier.state_dict()
    for name, value in taken.items():
        if name not in own or own[name].shape != value.shape:
            raise InputError(f"start_from={source} does not fit this config's model, at {name}")
    model.load_state_dict(taken, strict=False)
    if any(not torch.equal(own[name], value.to(own[name].dtype)) for name, value in taken.items()):
        raise InputError(f"start_from={source} differs by layer where this config ties them")
    if freeze:
        for name in taken:
            own[name].requires_grad_(False)
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise InputError(f"freeze_start leaves nothing to train that {source} lacks")


def stored_config(folder: Path) -> Config:
    try:
        raw = OmegaConf.load(folder / CONFIG)
    except (OSError, UnicodeError, YAMLError) as error:
        raise InputError(f"{folder} holds no readable {CONFIG}, so it is not a run") from error
    if not isinstance(raw, DictConfig):
        raise InputError(f"{folder / CONFIG} is not a run's config")
    return parse(raw)


def _claim(folder: Path, config: Config) -> None:
    config = replace(config, output=str(folder), resume=None)
    if config.data.root is not None:  # so that the run resumes from any working folder
        config.data = replace(config.data, root=str(Path(config.data.root).expanduser().resolve()))
    if config.start_from is not None and config.start_from not in SHIPPED:
        config.start_from = str(Path(config.start_from).resolve())
    if (folder / CONFIG).exists():
        if replace(stored_config(folder), output=config.output) != config:
            raise InputError(f"{folder} holds a run of another config; choose another output=")
    elif (folder / MODEL_FILE).exists() or (folder / CHECKPOINT).exists():
        raise InputError(f"{folder} already holds a model; choose another output=")
    else:
        write_text(folder / CONFIG, OmegaConf.to_yaml(OmegaConf.structured(config)))


def _trainer(config: Config, folder: Path) -> Trainer:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    settings, checkpoint = config.trainer, folder / CHECKPOINT
    several = settings.devices != 1 or settings.nodes > 1
    return Trainer(
        accelerator=choose_device(settings.accelerator).type,
        devices="auto" if settings.devices == -1 else settings.devices,
        num_nodes=settings.nodes,
        # The first layer's inertia and the last layer's relaxation never reach the loss.
        strategy=DDPStrategy(find_unused_parameters=True) if several else "auto",
        precision=settings.precision,  # type: ignore[arg-type]
        max_epochs=settings.epochs,
        num_sanity_val_steps=1,  # scores the untrained network
        logger=_tensorboard(folder) if config.logger.tensorboard else False,
        callbacks=[
            MetricsFile(folder / METRICS),
            Progress(settings.epochs * settings.steps_per_epoch, settings.progress),
            ModelCheckpoint(
                checkpoint.parent,
                checkpoint.stem,
                save_on_train_epoch_end=True,
                enable_version_counter=False,
            ),
        ],
        plugins=[SafeCheckpoints()],
        default_root_dir=folder,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        inference_mode=False,
    )


def _tensorboard(folder: Path) -> TensorBoardLogger:
    try:
        return TensorBoardLogger(folder, "tensorboard", version="", default_hp_metric=False)
    except ModuleNotFoundError as error:
        raise InputError("logger=tensorboard needs: pip install tensorboard") from error
