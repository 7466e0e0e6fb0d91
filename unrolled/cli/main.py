"""Runs a command, and turns a user's mistake into a line of text."""

import io
import sys
import warnings
from importlib import import_module

from unrolled._utils.warning import commands_running
from unrolled.cli.arguments import build_parser
from unrolled.errors import DivergenceError, InputError, UnreadableFileWarning


def main(words: list[str] | None = None) -> int:
    """Exit status: 0 for success, 1 if some of the work failed, 2 for a mistake in the request."""
    words = sys.argv[1:] if words is None else words
    seen = set()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may not fit the console's encoding
            stream.reconfigure(errors="backslashreplace")

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        seen.add(category)
        note(f"warning: {message}")

    commands_running.append(words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.simplefilter("default", UnreadableFileWarning)
            return _run(words) or int(UnreadableFileWarning in seen)
    except (InputError, OSError, DivergenceError) as error:
        note(f"error: {error}")
        return 1 if isinstance(error, DivergenceError) else 2
    except (MemoryError, RuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        note(f"error: {explained(error)}")
        return 1
    except KeyboardInterrupt:
        note("interrupted")
        return 130
    finally:
        commands_running.pop()


def _run(words: list[str]) -> int:
    if words[:1] == ["train"] and not {"-h", "--help"} & set(words):
        import_module("unrolled.training.entry").main(words[1:])  # Hydra parses these
        return 0
    arguments = build_parser().parse_args(words)
    return int(import_module(f"unrolled.cli.{arguments.command}").run(arguments))


def explained(error: Exception) -> str:
    if _is_out_of_memory(error):
        return "there is not enough memory for this"
    return str(error) if isinstance(error, InputError | OSError | DivergenceError) else repr(error)


def _is_out_of_memory(error: Exception) -> bool:
    words = ("can't allocate memory", "out of memory", "not enough memory")  # PyTorch's
    return isinstance(error, MemoryError) or any(each in str(error) for each in words)


def note(message: str) -> None:
    from tqdm import tqdm  # keeps a progress bar in one piece

    tqdm.write(message, sys.stderr)
