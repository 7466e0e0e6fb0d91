"""Objects that plain data name by `_target_`, as Hydra's configs do."""

import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from unrolled.errors import InputError

TARGET = "_target_"


def instantiate(node: Mapping[str, Any], *first: Any, **defaults: Any) -> Any:
    """Call the node's target on `first` and its other keys, whose own targets are made first."""
    arguments = defaults | {key: _built(value) for key, value in node.items() if key != TARGET}
    name, positional = node[TARGET], arguments.pop("_args_", ())
    target = locate(name)
    if arguments.pop("_partial_", False) and not first:
        return partial(target, *positional, **arguments)
    try:
        return target(*first, *positional, **arguments)
    except (TypeError, ValueError, ImportError) as error:
        raise InputError(f"{name}: {error}") from error


def locate(name: str) -> Any:
    """Import a dotted name. A module in the working folder is found too, as a script's would be."""
    try:
        with also_importing_from(Path.cwd()):
            return resolve_name(name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot import {name} ({error}); its module must be installed, on PYTHONPATH, "
            "or in the working folder"
        ) from error


@contextmanager
def also_importing_from(*folders: Path) -> Iterator[None]:
    """They come last, so that they can shadow no module."""
    sys.path += (names := list(map(str, folders)))
    try:
        yield
    finally:
        for name in names:
            del sys.path[-1 - sys.path[::-1].index(name)]


def require_allowed(tree: Any, allow: Collection[str], is_safe: Callable[[str], bool]) -> None:
    """Refuse stored data that name any other code. Nothing that they name is imported."""
    allow = [allow] if isinstance(allow, str) else list(allow)
    names = foreign_targets(tree, is_safe)
    if refused := [name for name in names if name not in allow]:
        flags = " ".join(f"--allow {name}" for name in names)
        raise InputError(
            f"it names {', '.join(refused)}, and opening it would run that code. If you trust it, "
            f"pass allow={names} to unrolled.load, or {flags} to the command"
        )


def foreign_targets(tree: Any, is_safe: Callable[[str], bool]) -> list[str]:
    return [name for name in dict.fromkeys(_targets(tree)) if not is_safe(name)]


def _targets(tree: Any) -> Iterator[str]:
    if isinstance(tree, Mapping):
        if tree.get(TARGET) is not None:
            yield str(tree[TARGET])
        tree = list(tree.values())
    if isinstance(tree, list | tuple):
        for part in tree:
            yield from _targets(part)


def _built(value: Any) -> Any:
    if isinstance(value, Mapping):
        if TARGET in value:
            return instantiate(value)
        return {key: _built(part) for key, part in value.items()}
    return list(map(_built, value)) if isinstance(value, list) else value
