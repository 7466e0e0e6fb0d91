"""Makes the command line mean to Hydra what a user means by it."""

import os
import re
from itertools import compress, pairwise
from typing import NamedTuple

from unrolled._utils.resources import CONFIGS
from unrolled.errors import InputError
from unrolled.models import TASKS
from unrolled.training.config import PATH_KEYS

_PATHS = ("output", "resume", "start_from", *(f"data.{key}" for key in PATH_KEYS))
# These take keys that no config file lists, so a "+" before them is neither needed nor refused.
_OPEN = ("optimizer.", "scheduler.", "callbacks.", "data.operator.", "model.prox.", "model.step.")
_IMPLIED_DATA = {
    "data.matrix": "sparse",
    "data.problems": "qp",
    "data.kernel": "deblur",
    "data.mask": "inpaint",
    "data.operator._target_": "operator",
}
_MATRIX_FLAGS = {"--decimal": "decimal", "--header": "header", "--max-values": "max_values"}
_TAKE_A_VALUE = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_SWEEP = re.compile(r"(choice|glob|range|interval|sort|shuffle)\(")


class CommandLine(NamedTuple):
    words: list[str]
    """For Hydra."""
    allow: list[str]


def prepare_words(words: list[str]) -> CommandLine:
    words, allow = _without_flags(words)
    keys = {key_of(word) for word in words}
    targeted = tuple(key.removesuffix("_target_") for key in keys if key.endswith("._target_"))
    _require_countable_gpus(words)
    sweeping = bool({"-m", "--multirun"} & set(words))
    prepared = []
    for word in words:
        key, (_, equals, value) = key_of(word), word.partition("=")
        if word.startswith("+trainer.") and not equals:
            word += "=true"
        elif key == "data" and not (CONFIGS / "data" / f"{value}.yaml").exists() and value in TASKS:
            prepared.append("data=operator")  # whose settings suit any modality
            word = f"data.task={value}"
        elif equals and key in _PATHS and not word.startswith("~"):
            word = f"++{key}={_quoted(value, sweeping)}"
        elif equals and key.startswith(_OPEN + targeted) and not word.startswith("~"):
            word = f"++{key}={value}"
        prepared.append(word)
    implied = [group for key, group in _IMPLIED_DATA.items() if key in keys]
    defaults = []
    if implied and not keys & {"data", "experiment", "data.task"}:
        defaults.append(f"data={implied[0]}")
    if "data=qp" in prepared + defaults and not keys & {"model", "experiment"}:
        defaults.append("model=anderson_admm")  # it learns best there
    if defaults:
        first = next(i for i, word in enumerate(prepared) if "=" in word and word[0] != "-")
        prepared[first:first] = defaults
    return CommandLine(prepared, allow)


def _require_countable_gpus(words: list[str]) -> None:
    typed = {key_of(word): word.partition("=")[2] for word in words}
    devices = typed.get("trainer.devices", "-1" if typed.get("trainer") == "multi_gpu" else "1")
    if typed.get("launcher") == "slurm" and "-1" in devices.split(","):
        raise InputError(
            "SLURM must be asked for a number of GPUs on each node; add trainer.devices=N"
        )


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _without_flags(words: list[str]) -> tuple[list[str], list[str]]:
    """The words with our own flags turned into keys, and the names that --allow gives."""
    rest, keys, allow, remaining = [], [], [], iter(words)
    for word in remaining:
        flag, equals, value = word.partition("=")
        if flag not in ("--allow", *_MATRIX_FLAGS):
            rest.append(word)
        elif not (value := value if equals else next(remaining, "")):
            raise InputError(f"{flag} needs a value")
        elif flag == "--allow":
            allow.append(value)
        else:
            keys.append(f"++data.{_MATRIX_FLAGS[flag]}='{value}'")
    # Hydra needs its overrides side by side, and DDP adds more of them at the end.
    is_override = [
        word[:1] != "-" and ("=" in word or word[:1] in "+~") and before not in _TAKE_A_VALUE
        for before, word in pairwise(["", *rest])
    ]
    flags = [word for word, is_one in zip(rest, is_override, strict=True) if not is_one]
    return [*flags, *keys, *compress(rest, is_override)], allow


def _quoted(value: str, sweeping: bool) -> str:
    """A path as Hydra's grammar needs it, which has its own uses for = ( ) and much else."""
    if value.lstrip("'\"").startswith("~/"):  # a shell leaves it after "=", or within quotes
        value = value.replace("~", os.path.expanduser("~"), 1)  # noqa: PTH111
    if value in ("", "null") or value[0] in "'\"" or (sweeping and _SWEEP.match(value)):
        return value
    parts = value.split(",") if sweeping else [value]
    return ",".join("'" + re.sub(r"(\\*)('|$)", _escaped, part) + "'" for part in parts)


def _escaped(match: re.Match[str]) -> str:
    return 2 * match[1] + ("\\'" if match[2] else "")
