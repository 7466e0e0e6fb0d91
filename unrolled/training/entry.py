"""Hydra's entry point."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig

from unrolled._utils.files import write_text
from unrolled._utils.resources import CONFIGS
from unrolled.errors import DivergenceError, InputError, NotApplicableError
from unrolled.io.run_folder import FAILURE, RESULTS
from unrolled.training.config import Config, parse
from unrolled.training.config_files import with_plain_configs
from unrolled.training.overrides import key_of, prepare_words
from unrolled.training.run import best_of_finished, resumable_config, train
from unrolled.training.sharing import sharing
from unrolled.training.start import with_architecture_of_start


def main(overrides: list[str]) -> None:
    command = sys.argv
    overrides, allow = prepare_words(overrides)
    mistakes: list[Exception] = []

    @hydra.main(str(CONFIGS), "train", version_base="1.3")
    def job(raw: DictConfig) -> float | None:
        sys.argv = command  # DDP starts its other ranks with the whole command line
        try:
            return _run(raw, allow)
        except (InputError, DivergenceError, OSError) as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            mistakes.append(error)  # raised below, or Hydra would print lines of its own
            return None

    previous = os.environ.get("HYDRA_FULL_ERROR")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # have Hydra raise, so that errors are worded once
    try:
        with _lazy_help_accepted(), with_plain_configs(overrides) as words:
            sys.argv = [command[0], *words]
            job()
    except HydraException as error:
        raise InputError(_short(error)) from error
    finally:
        sys.argv = command
        if previous is None:
            del os.environ["HYDRA_FULL_ERROR"]
    if mistakes:
        raise mistakes[0]


@contextmanager
def _lazy_help_accepted() -> Iterator[None]:
    """From Python 3.14, argparse refuses the help text that Hydra 1.3 gives one of its flags."""
    check = vars(argparse._ActionsContainer).get("_check_help")
    if check is None:
        yield
        return
    setattr(argparse._ActionsContainer, "_check_help", lambda *_: None)  # noqa: B010
    try:
        yield
    finally:
        setattr(argparse._ActionsContainer, "_check_help", check)  # noqa: B010


def _run(raw: DictConfig, allow: list[str]) -> float:
    """Returns the lowest validation loss, for a sweeper to minimise."""
    hydra_config = HydraConfig.get()
    typed = set(map(key_of, hydra_config.overrides.task))
    if hydra_config.mode != RunMode.MULTIRUN:
        config = parse(raw)
        if config.resume is None:
            config = _completed(config, typed, allow)
            return train(config, Path(config.output).expanduser(), allow)
        if typed != {"resume"}:
            raise InputError("resume= takes the run's own config, and so no other overrides")
        return train(resumable_config(Path(config.resume), allow), Path(config.resume), allow)

    folder = Path(hydra_config.runtime.output_dir)
    try:
        config = _completed(parse(raw), typed, allow)
        launcher = hydra_config.runtime.choices["hydra/launcher"]
        if (config.trainer.devices != 1 or config.trainer.nodes > 1) and "slurm" not in launcher:
            raise InputError(
                "a multirun cannot start DDP's processes more than once. Give each job one "
                "device (launcher=parallel), use launcher=slurm, or loop over single runs"
            )
        if (best := best_of_finished(config, folder)) is not None:
            print(f"{folder} has finished already")
            return best
        with sharing(Path(hydra_config.sweep.dir), config.data):
            return train(config, folder, allow)
    except Exception as error:  # Hydra goes on to the next job, and raises this at the end
        if not (folder / RESULTS).exists():
            write_text(folder / FAILURE, f"{error}\n")
        if not isinstance(error, NotApplicableError):  # a full grid has such corners
            raise
        warnings.warn(f"skipped job {hydra_config.job.num}: {error}", stacklevel=1)
        return math.inf


def _completed(config: Config, typed: set[str], allow: list[str]) -> Config:
    config.loss.typed = bool(typed & {"loss", "loss.kind"})
    config.loss.for_problems = "rms_distance"
    return with_architecture_of_start(config, typed, allow)


def _short(error: HydraException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if lines[0].startswith("Could not override") and "To append" in str(error):
        return f"unknown config key {lines[0].split(chr(39))[1]}; docs/configs.md lists the keys"
    options = getattr(error, "options", None)
    return lines[0] + (f". Choose from: {', '.join(options)}" if options else "")
