"""Writing files whole or not at all.

Encoders write to memory, and only this module writes to the disk: when it is full, Pillow cuts a
JPEG short in silence, and HDF5 crashes.
"""

import io
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from unrolled.errors import InputError


def write_files(contents: Mapping[Path, bytes]) -> None:
    """No file is replaced until all of them are on the disk."""
    partials = {path: _partial_in(path.parent) for path in contents}
    try:
        for path, data in contents.items():
            with _naming(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                _write(partials[path], data)
        for path, partial in partials.items():
            with _naming(path):
                partial.replace(path)
    finally:
        for partial in partials.values():
            with suppress(OSError):
                partial.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[io.BytesIO]:
    """Yield a buffer, whose contents take the place of `path` once the block has succeeded."""
    yield (buffer := io.BytesIO())
    write_files({path: buffer.getvalue()})


def write_text(path: Path, text: str) -> None:
    write_files({path: text.encode()})


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")


def require_writable(path: Path, overwrite: bool) -> None:
    """Tries a small file beside it, so that no work is done for an output that cannot be kept."""
    with _naming(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; pass --overwrite to replace it")
        probe = _partial_in(next(folder for folder in path.absolute().parents if folder.exists()))
        try:
            _write(probe, b"\0")
        finally:
            with suppress(OSError):
                probe.unlink()


def _partial_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def _write(path: Path, data: bytes) -> None:
    with path.open("xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """The system's own message would name the temporary file, or none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
