"""Warnings that point at the user's own line."""

import inspect
import sys
import warnings
from contextlib import suppress

commands_running: list[object] = []
"""A command says what it is doing even into a log. A library call does so only on a terminal."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("unrolled."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def announce(message: str) -> None:
    from tqdm import tqdm  # keeps a progress bar in one piece

    with suppress(AttributeError, OSError, ValueError):  # there may be no stream, or a closed one
        if commands_running or sys.stderr.isatty():
            tqdm.write(message, sys.stderr)
