"""One training run, from a config to a folder."""

import json
import shlex
import signal
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import MarkedYAMLError, YAMLError

from unrolled._utils.files import require_writable, write_text
from unrolled._utils.resources import shipped_models
from unrolled._utils.targets import require_allowed
from unrolled.errors import InputError
from unrolled.io.run_folder import CHECKPOINT, CONFIG, FAILURE, RESULTS
from unrolled.models import MODEL_FILE, BareModel, names_no_foreign_code, save
from unrolled.training.config import PATH_KEYS, Config, as_written, parse
from unrolled.training.config_files import plain_yaml
from unrolled.training.fitting import quiet_lightning
from unrolled.training.learner import remember
from unrolled.training.parts import build_trainer, prepare, untrained_network
from unrolled.training.problem_data import ProblemData


def train(config: Config, folder: Path, allow: Collection[str] = ()) -> float:
    """Train, or carry on if `folder` holds an unfinished run of the same config.

    Returns the lowest validation loss, which is NaN if there was no validation.
    """
    started = time.perf_counter()
    config = _as_stored(config, folder)
    require_writable(folder / MODEL_FILE, overwrite=True)
    data, learner = prepare(config, allow)
    model, trainer, checkpoint = learner.model, build_trainer(config, folder), folder / CHECKPOINT
    is_trial = bool(trainer.fast_dev_run)  # type: ignore[attr-defined]
    if getattr(rank_zero_only, "rank", 0) == 0 and not (is_trial or (folder / CONFIG).exists()):
        write_text(folder / CONFIG, OmegaConf.to_yaml(as_written(config)))
    with quiet_lightning():
        if any(parameter.requires_grad for parameter in learner.parameters()):
            resumed = checkpoint if checkpoint.exists() and not is_trial else None
            try:
                trainer.fit(learner, data, ckpt_path=resumed)
            except SIGTERMException:  # which would exit with 0
                print(
                    f"stopped; go on with: unrolled train resume={shlex.quote(str(folder))}",
                    file=sys.stderr,
                )
                raise SystemExit(128 + signal.SIGTERM) from None
            # Without a validation after training began, the best would be the untrained weights.
            if any(row["step"] for row in learner.history):
                model.load_state_dict(learner.best)
    losses = [row["val_loss"] for row in learner.history]
    best = min(losses, default=torch.nan)
    if is_trial:
        print("The trial run worked. Nothing was saved.")
    if is_trial or not trainer.is_global_zero:
        return best
    if isinstance(data, ProblemData):
        remember(model.network, data)
    save(model.network if isinstance(model, BareModel) else model, folder / MODEL_FILE)
    results: dict[str, object] = {"seconds": time.perf_counter() - started}
    if losses:
        results["validation"] = {"untrained": losses[0], "last": losses[-1], "best": best}
    if config.summary:
        from unrolled.training.summary import summarise, summarise_family

        model.cpu().eval()
        if isinstance(model, BareModel):
            assert isinstance(data, ProblemData)
            untrained = untrained_network(config, allow)
            loss = "distance" if config.loss.on_problems == "distance" else "rms_distance"
            results["test"] = summarise_family(model.network, untrained, data, folder, loss)
        else:
            results["test"] = summarise(model, data, folder)
    write_text(folder / RESULTS, json.dumps(results, indent=2))
    (folder / FAILURE).unlink(missing_ok=True)
    return best


def best_of_finished(config: Config, folder: Path) -> float | None:
    """What `train` returned, if `folder` holds a finished run of this config."""
    if not all((folder / name).exists() for name in (CONFIG, RESULTS, MODEL_FILE)):
        return None
    _as_stored(config, folder)
    with suppress(ValueError, AttributeError):  # a damaged file is made again
        return float(
            json.loads((folder / RESULTS).read_bytes()).get("validation", {}).get("best", "nan")
        )
    return None


def resumable_config(folder: Path, allow: Collection[str]) -> Config:
    """A run's own config, if it names no code that is not allowed."""
    config = parse(_stored(folder))
    try:
        require_allowed(as_written(config), allow, _is_safe)
    except InputError as error:
        raise InputError(f"{folder / CONFIG}: {error}") from error
    return config


def _is_safe(target: str) -> bool:
    module, _, name = target.rpartition(".")
    optimisation = {
        "torch.optim": torch.optim,
        "torch.optim.lr_scheduler": torch.optim.lr_scheduler,
    }
    bases = torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler
    found = vars(optimisation[module]).get(name) if module in optimisation else None
    is_optimiser = isinstance(found, type) and issubclass(found, bases)
    return is_optimiser or target == "unrolled.training.Muon" or names_no_foreign_code(target)


def _stored(folder: Path) -> DictConfig:
    path = folder / CONFIG
    if not path.is_file():
        raise InputError(f"{folder} holds no {CONFIG}, so it is not a run")
    try:
        raw = OmegaConf.create(plain_yaml(path))
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{line}: {error.problem or error.context}") from error
    except (OSError, UnicodeError, YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())}") from error
    if not isinstance(raw, DictConfig):
        raise InputError(f"{path} is not a run's config")
    return raw


def _as_stored(config: Config, folder: Path) -> Config:
    """The config as `folder` keeps it, with paths that hold from any working folder."""
    paths: dict[str, Any] = {key: getattr(config.data, key) for key in PATH_KEYS}
    paths = {key: str(Path(path).expanduser().resolve()) for key, path in paths.items() if path}
    config = replace(config, data=replace(config.data, **paths), output=str(folder), resume=None)
    if config.start_from is not None and config.start_from not in shipped_models():
        config.start_from = str(Path(config.start_from).expanduser().resolve())
    if not (folder / CONFIG).exists():
        if (folder / MODEL_FILE).exists() or (folder / CHECKPOINT).exists():
            raise InputError(f"{folder} already holds a model; choose another output=")
        return config
    raw = _stored(folder)
    stored = replace(parse(raw), output=config.output)
    if "held_out_seed" not in raw.data:  # an earlier release's run keeps its held-out data
        config.data = replace(config.data, held_out_batches=1, held_out_seed=None)
    if stored != config:
        raise InputError(f"{folder} holds a run of another config; choose another output=")
    return replace(config, loss=replace(config.loss, for_problems=stored.loss.for_problems))
