"""Numbers and names as C source."""

import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from unrolled.errors import InputError

_RESERVED = frozenset(
    """alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
    char32_t class co_await co_return co_yield compl complex concept const const_cast consteval
    constexpr constinit continue decltype default delete do double dynamic_cast else enum errno
    explicit export extern false float for friend goto if imaginary inline int linux long
    math_errhandling mutable namespace new noexcept noreturn not not_eq nullptr operator or or_eq
    private protected public register reinterpret_cast requires restrict return short signed sizeof
    static static_assert static_cast stderr stdin stdout struct switch template this thread_local
    throw true try typedef typeid typename typeof union unix unsigned using virtual void volatile
    wchar_t while xor xor_eq i386 I H""".split()  # noqa: SIM905
)
# A solver's files would hide these headers, or its example.
_FILES = frozenset("example math string stdio stdlib stddef stdint features time limits".split())  # noqa: SIM905


def identifier(name: str, taken: Iterable[str] = ()) -> str:
    """Safe in C and C++, whatever the name holds. Capitals could be a macro of any header."""
    word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "unnamed"
    word = f"n{word}" if word[0].isdigit() else word
    word += "_" * (word in _RESERVED or (len(word) > 2 and word.isupper()))
    first, count, used = word.rstrip("_"), 1, set(taken)
    while word in used:
        word = f"{first}_{(count := count + 1)}"
    return word


def prefix_of(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be a word, not {name!r}")
    word = identifier(name).rstrip("_")
    return f"{word}_solver" if word.lower() in _FILES | _RESERVED else word


def quoted(name: str) -> str:
    """For a comment, or for Markdown: what could end either, or is not plain ASCII, is escaped."""
    return re.sub(r"[^A-Za-z0-9 _.,()+=:-]", lambda found: f"%{ord(found[0]):02X}", name)


class Constants:
    """Collects the constant data, and counts their bytes."""

    def __init__(self, is_single: bool) -> None:
        self.dtype: Any = np.dtype(np.float32 if is_single else np.float64)
        self.lines: list[str] = []
        self.reals = self.places = self.largest_place = 0

    @property
    def place_type(self) -> str:
        return "unsigned short" if self.largest_place < 2**16 else "unsigned long"

    @property
    def size(self) -> int:
        return self.reals * self.dtype.itemsize + self.places * (
            2 if self.largest_place < 2**16 else 4
        )

    def literal(self, value: float) -> str:
        with np.errstate(over="ignore"):
            number: Any = self.dtype.type(value)
        if not np.isfinite(number):
            if not np.isinf(value):
                raise InputError(f"the solver holds {value:g}, which is beyond {self.dtype}")
            return "INFINITY" if value > 0 else "-INFINITY"
        if abs(number) < np.finfo(self.dtype).tiny:
            return "0"
        return str(number) + "f" * (self.dtype == np.float32)

    def comment(self, text: str) -> None:
        self.lines += ["", f"/* {text} */"]

    def whole(self, **values: Any) -> None:
        """As an enumeration, which unlike a macro cannot change the name of a member."""
        members = ", ".join(f"{key} = {int(x)}" for key, x in values.items())
        self.lines.append(textwrap.fill(f"enum {{ {members} }};", 100, subsequent_indent="       "))

    def switches(self, **values: Any) -> None:
        self.lines += [f"#define {key} {int(x)}" for key, x in values.items()]

    def real(self, **values: float) -> None:
        self.lines += [f"#define {key} ((real){self.literal(x)})" for key, x in values.items()]

    def reals_named(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            self.reals += np.size(array)
            self._array("real", name, [self.literal(x) for x in np.ravel(array).tolist()])

    def places_named(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            self.places += np.size(array)
            self.largest_place = max(self.largest_place, int(np.max(array, initial=0)))
            self._array("place", name, list(map(str, np.ravel(array).astype(int).tolist())))

    def _array(self, kind: str, name: str, items: list[str]) -> None:
        items = items or ["0"]  # C has no empty array
        self.lines.append(f"static const {kind} {name}[{len(items)}] = {{\n{listed(items)}\n}};")


def listed(items: list[str], indent: int = 4) -> str:
    step = max(1, (100 - indent) // (2 + max(map(len, items))))
    rows = (", ".join(items[at : at + step]) for at in range(0, len(items), step))
    return ",\n".join(" " * indent + row for row in rows)
