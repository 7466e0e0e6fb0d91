"""The public surface as plain data. Run this file to record a release:

python tests/release/surface.py > tests/fixtures/surface-VERSION.json
"""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import unrolled
from unrolled.cli.arguments import build_parser

ROOT = Path(unrolled.__file__).parents[1]
REQUIRED = "<required>"


def parameters(function):
    def shown(default):  # a function's own repr holds its address
        return default.__name__ if inspect.isfunction(default) else repr(default)

    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("unrolled")


def members(kind):
    """Each public method's parameters, and None for each other public attribute."""
    found = {}
    for base in filter(is_ours, reversed(kind.__mro__)):
        for name in [*vars(base), *vars(base).get("__annotations__", ())]:
            if not name.startswith("_") or name in ("__call__", "__matmul__", "__rmul__"):
                value = getattr(kind, name, None)
                found[name] = parameters(value) if inspect.isfunction(value) else None
    return found


def names():
    modules = [name for name in dir(unrolled) if inspect.ismodule(getattr(unrolled, name))]
    found = {}
    for module in [unrolled, *(import_module(f"unrolled.{name}") for name in modules)]:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(thing) and issubclass(thing, Exception)
            own = inspect.isfunction(thing) or dataclasses.is_dataclass(thing)
            own = own or issubclass(thing, tuple) or is_ours(thing.__init__)
            found[path] = parameters(thing) if own and not is_error else None
            if inspect.isclass(thing):
                found |= {f"{path}.{member}": value for member, value in members(thing).items()}
    return found


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "nargs": action.nargs,
            "required": action.required,
            "default": repr(action.default),
            "choices": action.choices and list(action.choices),
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def flattened(tree, prefix=""):
    flat = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def composed(*choices):
    """Every key that can be overridden under these choices, with its value."""
    with initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        keys = flattened(OmegaConf.to_container(compose("train", list(choices))))
    return keys | {"output": None}  # it holds the time


def configs():
    """The defaults, and for each choice of a group the keys that differ from them."""
    default = composed()
    found = {"": default}
    for path in sorted(ROOT.glob("configs/*/*.yaml")):
        keys = composed(choice := f"{path.parent.name}={path.stem}")
        found[choice] = {
            "changed": {
                key: value for key, value in keys.items() if default.get(key, ...) != value
            },
            "absent": sorted(default.keys() - keys.keys()),
        }
    return found


if __name__ == "__main__":
    record = {"names": names(), "flags": flags(), "configs": configs()}
    sections = [
        f'"{section}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n}"
        for section, rows in record.items()
    ]
    print("{" + ",\n".join(sections) + "}")
