"""Gathers finished runs into groups that differ only by seed."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from unrolled.errors import InputError
from unrolled.io.run_folder import CONFIG, FAILURE, RESULTS

_IGNORED = ("seed", "output", "resume", "trainer.progress", "loss.typed", "loss.for_problems")
# Tried first as columns, since other keys follow from them.
_LEADING = ("data.task", "model.algorithm", "model.depth", "data.sigma", "schedule.learn")


@dataclass
class Group:
    settings: tuple[str, ...]
    runs: int = 0
    scores: dict[str, list[float]] = field(default_factory=dict)
    references: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    """The same for the untrained network and each tuned baseline, by its name."""


def collect(root: Path) -> tuple[list[str], list[Group], dict[str, str]]:
    """The config keys that tell the groups apart, the groups, and why each other run failed."""
    if not root.is_dir():
        raise InputError(f"{root}: no such folder")
    folders = {path.parent for name in (CONFIG, FAILURE) for path in root.rglob(name)}
    if not folders:
        raise InputError(f"{root} holds no training runs")
    runs, failures = [], {}
    for folder in sorted(folders, key=_natural_order):
        name = str(folder.relative_to(root))
        if (folder / FAILURE).exists():
            failures[name] = (folder / FAILURE).read_text("utf-8", "replace").strip()
        elif not (folder / RESULTS).exists():
            failures[name] = "it has not finished"
        else:
            try:
                runs.append(_read(folder))
            except Exception as error:  # one damaged run must not cost the whole report
                failures[name] = f"its files cannot be read ({type(error).__name__})"
    keys = _telling_keys([settings for settings, _ in runs])
    groups: dict[tuple[str, ...], Group] = {}
    for settings, methods in runs:
        values = tuple(settings.get(key, "") for key in keys)
        group = groups.setdefault(values, Group(values))
        group.runs += 1
        for method, scores in methods.items():
            kept = group.scores if method == "learned" else group.references.setdefault(method, {})
            for name, value in scores.items():
                kept.setdefault(name, []).append(value)
    return keys, list(groups.values()), failures


def _read(folder: Path) -> tuple[dict[str, str], dict[str, dict[str, float]]]:
    config = OmegaConf.to_container(OmegaConf.load(folder / CONFIG), resolve=False)
    results = json.loads((folder / RESULTS).read_bytes())
    methods = {
        method: {name: float(value) for name, value in row.items() if name != "settings"}
        for method, row in results.get("test", {}).items()
    }
    if not methods and "validation" in results:
        validation = results["validation"]
        methods = {"learned": {"val_loss": float(validation["best"])}}
        methods["untrained"] = {"val_loss": float(validation["untrained"])}
    return {key: value for key, value in _flatten(config).items() if key not in _IGNORED}, methods


def _flatten(tree: Any, prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            text = f"[{', '.join(map(str, value))}]" if isinstance(value, list) else str(value)
            flat[f"{prefix}{key}"] = text
    return flat


def _telling_keys(configs: list[dict[str, str]]) -> list[str]:
    def count(keys: list[str]) -> int:
        return len({tuple(config.get(key) for key in keys) for config in configs})

    chosen: list[str] = []
    for key in dict.fromkeys([*_LEADING, *(key for config in configs for key in config)]):
        if count([*chosen, key]) > count(chosen):
            chosen.append(key)
    return chosen or ["model.algorithm"]


def _natural_order(path: Path) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]
