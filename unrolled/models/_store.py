"""Model files: safetensors, with the specs as JSON in the metadata. See docs/formats.md."""

import base64
import json
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError
from safetensors.torch import load as deserialise
from safetensors.torch import save as serialise
from torch import Tensor, nn

from unrolled._utils.files import write_files
from unrolled._utils.plugins import Registry
from unrolled._utils.resources import shipped_models
from unrolled._utils.targets import TARGET, also_importing_from, foreign_targets, require_allowed
from unrolled.core import Family, Network
from unrolled.errors import InputError, TheoremWarning
from unrolled.models._base import Model
from unrolled.models._own_parts import is_torch_module
from unrolled.models._parts import described_parts, network_from
from unrolled.models._spec import TASKS, NetworkSpec, TaskSpec, names_no_foreign_code

# A model is version 1 or 2, a network 3, one with a class or coefficient of the user's 4, and a
# compiled solver 5.
FORMAT_VERSION = 5
# A model with none of these, no gate and no vamp is written as version 1, for earlier releases.
_SINCE_VERSION_2 = ("operator_profile", "prox", "step", "layer")
MODEL_FILE = "model.safetensors"
_KEY = "unrolled"
_MOST_INFLATION = 20
_EXPORTED_COPY = "model.safetensors.base64"


class Stored(NamedTuple):
    """How a file holds something that is built on networks."""

    kind: type
    parts: Callable[[Any], tuple[dict[str, Any], dict[str, Tensor]]]
    made: Callable[[dict[str, Any], dict[str, Tensor], Collection[str]], Any]


STORED_KINDS: Registry[str, Stored] = Registry()
"""By the key of its description."""


def build(task: TaskSpec, spec: NetworkSpec) -> Model:
    """Make an untrained model from its description. Use it to train one with your own loop.

    Args:
        task: What the model is for, which picks its class.
        spec: Its network.

    Returns:
        A `Denoiser`, a `Restorer` or a `SparseRecovery`.

    Example:
        >>> model = build(TaskSpec("tv"), NetworkSpec("inertial_admm", depth=5))
        >>> model(torch.rand(2, 1, 16, 16), 0.1).shape
        torch.Size([2, 1, 16, 16])
    """
    kind, require_suited = TASKS[task.name]
    require_suited(task, spec)
    with warnings.catch_warnings():
        if spec.learn or spec.learn_weight:  # the theorems are about fixed schedules
            warnings.simplefilter("ignore", TheoremWarning)
        return kind(task, spec)


def save(model: "Model | Network | Any", path: str | PathLike[str]) -> None:
    """Write a network, a model or a solver to a safetensors file, whole or not at all.

    Args:
        model: A `Network`, a `Solver`, or a `Model` that `build`, `load` or a run made. A class of
            your own is stored by its name and its attributes, and `load` must `allow` it.
        path: The file. One that exists is replaced.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(unrolled.unroll(unrolled.algorithms.ip_admm(), 5), f"{folder}/a.safetensors")
        ...     len(load(f"{folder}/a.safetensors"))
        5
    """
    write_files({Path(path): _to_bytes(model)})


def exported_extras(model: Model | Network) -> dict[str, str]:
    """A copy for an exported program to carry, so that `load` never runs PyTorch's loader."""
    return {_EXPORTED_COPY: base64.b64encode(_to_bytes(model)).decode()}


def load(name_or_path: str | PathLike[str], *, allow: Collection[str] = ()) -> Any:
    """Read a model, a network or a solver. The file runs no code unless you allow it.

    Use it to call a model directly, to inspect its layers, or to train it further.

    Args:
        name_or_path: A shipped model's name, a run's folder, a model file or an exported program.
        allow: The dotted names of your own classes and functions that the file may import and
            call. A file that names any other is refused before anything is imported. A
            module that is not found otherwise may lie in the file's folder, or the one above.

    Returns:
        The `Model`, `Network` or `Solver` that was saved, on the CPU and in evaluation mode.

    Example:
        >>> len(load("tv").network)
        10
    """
    path = _locate(name_or_path)
    description, tensors = _opened(path)
    # A run is usually made beside the code that it names.
    beside = [folder for folder in path.absolute().parents[:2] if allow]
    with _naming(path), also_importing_from(*beside):
        if description["version"] == 5:
            return STORED_KINDS["solver"].made(description["solver"], tensors, allow)
        model = rebuilt(description, allow)
    return _filled(model, tensors, str(path))


def network_of(
    description: dict[str, Any], tensors: dict[str, Tensor], allow: Collection[str]
) -> Any:
    return _filled(rebuilt(description, allow), tensors, "its network")


def _filled(model: nn.Module, tensors: dict[str, Tensor], source: str) -> nn.Module:
    _require_same_tensors(model, tensors, source)
    for name, value in _tensors(model).items():
        value.data = tensors[name].clone()
    return model.eval()


def load_model(name_or_path: str | PathLike[str], allow: Collection[str] = ()) -> Model:
    model: Model | Network = load(name_or_path, allow=allow)
    if not isinstance(model, Model):
        raise InputError(
            f"{name_or_path} holds a {type(model).__name__.lower()} for a family of problems, and "
            "no task; run it as unrolled.load(PATH)(problem)"
        )
    return model


def holds_network(name_or_path: str | PathLike[str]) -> bool:
    """Whether it is a bare network, rather than a model."""
    description = _opened(_locate(name_or_path))[0]
    return isinstance(description, dict) and "parts" in description


def read_specs(
    name_or_path: str | PathLike[str], allow: Collection[str]
) -> tuple[TaskSpec, NetworkSpec]:
    """A stored model's description, with nothing built."""
    path = _locate(name_or_path)
    description = _opened(path)[0]
    with _naming(path):
        return _specs(description, allow)


def described(model: Model | Network) -> dict[str, Any]:
    """Plain data from which `rebuilt` makes the same model, untrained."""
    if isinstance(model, Network):
        parts = described_parts(model)
        is_own = any(TARGET in part or part["kind"] == "Own" for part in parts)
        family = model.family and {"family": [model.family.shapes, model.family.balance]}
        return {"version": 4 if is_own else 3, "parts": parts, **(family or {})}
    specs = {"task": asdict(model.task), "network": asdict(model.spec)}
    for part in specs.values():
        for key in [key for key in _SINCE_VERSION_2 if part.get(key, ...) is None]:
            del part[key]
    newer = any(key in part for key in _SINCE_VERSION_2 for part in specs.values())
    newer = newer or model.reads_noise or model.finds_its_prior
    return {"version": 2 if newer else 1, **specs}


def rebuilt(description: dict[str, Any], allow: Collection[str]) -> Model | Network:
    with torch.random.fork_rng(devices=[]):  # a user's module may draw its first weights
        if description["version"] not in (3, 4):
            return build(*_specs(description, allow))
        require_allowed(description, allow, is_torch_module)
        network = network_from(description["parts"])
        network.family = Family(*description["family"]) if "family" in description else None
        return network


def own_code(description: dict[str, Any]) -> list[str]:
    """The names that must be allowed for it to load."""
    is_safe = is_torch_module if "parts" in description else names_no_foreign_code
    return foreign_targets(description, is_safe)


def _specs(description: dict[str, Any], allow: Collection[str]) -> tuple[TaskSpec, NetworkSpec]:
    if description["version"] > FORMAT_VERSION:
        raise InputError(
            f"it has format version {description['version']}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade unrolled"
        )
    if "solver" in description:
        raise InputError("it holds a compiled solver, and no model")
    specs = TaskSpec(**description["task"]), NetworkSpec(**description["network"])
    require_allowed(description, allow, names_no_foreign_code)
    return specs


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RuntimeError,
        IndexError,
    ) as error:
        raise InputError(f"{path} has a damaged description ({error!r})") from error


def _opened(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        data = _read(path)
        tensors = deserialise(data)
    except (
        SafetensorError,
        zipfile.BadZipFile,
        ValueError,
        KeyError,
        zlib.error,
        EOFError,
        RuntimeError,
    ) as error:
        raise InputError(f"{path} is truncated, or is not a model file ({error})") from error
    # The library parses metadata only from a path; it has checked this header already.
    metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__")
    text = (metadata or {}).get(_KEY)
    if text is None:
        raise InputError(f"{path} is a safetensors file, but not a model of this library")
    with _naming(path):
        return json.loads(text), tensors


def _to_bytes(model: Any) -> bytes:
    if isinstance(model, Model | Network):
        description, tensors = network_parts(model)
    elif isinstance(model, (stored := STORED_KINDS["solver"]).kind):
        own, tensors = stored.parts(model)
        description = {"version": 5, "solver": own}
    else:
        raise InputError(
            f"save takes a Network, a Solver or a Model, not {type(model).__name__}; keep other "
            "modules by state_dict"
        )
    return serialise(tensors, {_KEY: json.dumps(description, sort_keys=True)})


def network_parts(model: Model | Network) -> tuple[dict[str, Any], dict[str, Tensor]]:
    tensors = {name: value.detach().cpu().contiguous() for name, value in _tensors(model).items()}
    description = described(model)
    fresh = rebuilt(description, own_code(description))
    if isinstance(model, Model) and repr(fresh) != repr(model):
        raise InputError(
            "the model's layers no longer match its description; name your own parts in its "
            "NetworkSpec, as prox, step or layer"
        )
    _require_same_tensors(fresh, tensors, "the model")
    return description, tensors


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(f"/{_EXPORTED_COPY}"):
                # An export is not compressed, and weights hardly would be.
                if member.file_size > max(_MOST_INFLATION * path.stat().st_size, 2**24):
                    raise ValueError(f"it would inflate to {member.file_size:,} bytes")
                with archive.open(member) as file:
                    return base64.b64decode(file.read(member.file_size))
    raise ValueError("an archive with no model in it, such as a checkpoint")


def _locate(name_or_path: str | PathLike[str]) -> Path:
    if name_or_path in (shipped := shipped_models()):
        return shipped[str(name_or_path)]
    path = Path(name_or_path)
    if path.is_dir():
        if not (path / MODEL_FILE).is_file():
            raise InputError(f"{path} holds no {MODEL_FILE}; did its training finish?")
        return path / MODEL_FILE
    if not path.is_file():
        raise InputError(f"no model at {path}; the shipped ones are {', '.join(shipped)}")
    return path


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    """The state, with each tied tensor under its first name only."""
    first: dict[int, tuple[str, Tensor]] = {}
    for name, value in model.state_dict(keep_vars=True).items():
        first.setdefault(id(value), (name, value))
    return dict(first.values())


def _require_same_tensors(model: nn.Module, tensors: dict[str, Tensor], source: str) -> None:
    expected = _tensors(model)
    for name in sorted(expected.keys() | tensors.keys()):
        if (
            name not in expected
            or name not in tensors
            or expected[name].shape != tensors[name].shape
        ):
            raise InputError(f"{source} does not match its own description, at {name}")
        alike = tensors[name].is_floating_point() == expected[name].is_floating_point()
        if not (alike and tensors[name].isfinite().all()):
            raise InputError(f"{source} has non-finite weights, at {name}")
