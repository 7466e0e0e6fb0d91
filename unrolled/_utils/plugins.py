"""How applications add to the library, which never imports them by name."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import Generic, TypeVar

from unrolled._utils.targets import locate

Key = TypeVar("Key")
Value = TypeVar("Value")

_APPLICATIONS = ("programs", "sparse", "imaging")  # the lightest first


class Registry(Generic[Key, Value]):
    """What applications have added. A key that is missing loads them, until one adds it.

    `part` is the module within an application that adds to it. After the applications come the
    user's modules in the variable UNROLLED_PLUGINS.
    """

    def __init__(self, part: str = "") -> None:
        self.part = part
        self.loaded: dict[Key, Value] = {}

    def __setitem__(self, key: Key, value: Value) -> None:
        self.loaded[key] = value

    def __getitem__(self, key: Key) -> Value:
        self._load_until(key)
        return self.loaded[key]

    def __contains__(self, key: object) -> bool:
        self._load_until(key)
        return key in self.loaded

    def everything(self) -> dict[Key, Value]:
        self._load_until(object())
        return dict(self.loaded)

    def _load_until(self, key: object) -> None:
        for name in _APPLICATIONS:
            if key in self.loaded:
                return
            if find_spec(module := ".".join(filter(None, ["unrolled", name, self.part]))):
                import_module(module)
        for name in os.environ.get("UNROLLED_PLUGINS", "").replace(",", " ").split():
            if key not in self.loaded:
                locate(name)
