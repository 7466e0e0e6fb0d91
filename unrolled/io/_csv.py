"""Numbers from CSV, as spreadsheets save it. Where a file could mean two things, it says so."""

import codecs
import csv
import io
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unrolled.errors import InputError
from unrolled.io.limits import require_few_values

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMERIC = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_STARTS_AS_NUMBER = re.compile(
    r"[-+($€£]*[.,]?\d[\d.,\s']*[%)$€£-]?|[-+]?(nan|inf(inity)?)|#.*[!?]|#?N/?A|null|true|false",
    re.I,
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
# Full-width forms, the minus sign, and the end-of-file mark of DOS.
_PLAIN = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)} | {0x2212: "-", 0x1A: ""}
_IN_A_NUMBER = bytes(chr(code) in "0123456789.eE+-" for code in range(256))
_BLOCK = 2**22
_FIRST_LINES, _FIRST_CHARACTERS = 12, 20_000

Row = tuple[int, list[str]]


def read(path: Path, decimal: str | None, header: int | None, most_values: int) -> NDArray[Any]:
    """`header` counts the non-empty rows above the numbers; None finds them."""
    require_few_values(_most_cells(path), most_values)
    text = decoded(path.read_bytes())
    text = text if text.isascii() and "\x1a" not in text else text.translate(_PLAIN)
    quick = _read_quickly(text, decimal, header)
    return _read_carefully(text, decimal, header)[0] if quick is None else quick


def _most_cells(path: Path) -> int:
    """An upper bound, found a block at a time: the number of runs of digits and points."""
    count = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            inside = np.frombuffer(block.translate(_IN_A_NUMBER, b"\0"), bool)
            count += int(np.count_nonzero(inside[1:] > inside[:-1])) + int(inside[:1].sum())
    return count


def _read_quickly(text: str, decimal: str | None, header: int | None) -> NDArray[Any] | None:
    """NumPy's reading of a long file, if it agrees with the careful one on the first rows."""
    end = 0
    for number in range(_FIRST_LINES):
        end = text.find("\n", end) + 1
        if end == 0:
            return None
        if end > _FIRST_CHARACTERS and number:
            break
    with suppress(InputError, ValueError, csv.Error):
        first, delimiter, mark, line = _read_carefully(text[:end], decimal, header)
        if mark != "." or delimiter not in ",\t ":
            return None
        layout: dict[str, Any] = {"delimiter": delimiter.strip(" ") or None, "skiprows": line - 1}
        array = np.loadtxt(io.StringIO(text, newline=None), comments=None, ndmin=2, **layout)
        if np.array_equal(array[: len(first)], first) and np.isfinite(array).all():
            return array
    return None


def _read_carefully(
    text: str, decimal: str | None, header: int | None
) -> tuple[NDArray[Any], str, str, int]:
    """The numbers, their delimiter and decimal mark, and the line on which they start."""
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    delimiter = declared[1] if declared else _delimiter(text, decimal)
    rows = _rows(text, delimiter)[bool(declared) :]
    body = rows[_header_rows(rows) if header is None else header :]
    if not body:
        raise InputError("it holds no rows of numbers")
    body = _without_margins(body, rows[: len(rows) - len(body)])
    mark = decimal or _decimal_mark(body, delimiter)
    array = np.array([[_number(cell, mark, line) for cell in cells] for line, cells in body])
    return array, delimiter, mark, body[0][0]


def decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Numbers are ASCII in every code page, and the titles are not used.
    return data.decode(encoding or "utf-8", errors="replace")


def _delimiter(text: str, decimal: str | None) -> str:
    last = next((line for line in reversed(text.splitlines()) if re.search(r"\d", line)), "")
    bare = re.sub(r'"[^"]*"', "0", last).strip()
    for candidate in ";\t|":
        if candidate in bare:
            return candidate
    if "," in bare and decimal != ",":
        numeric = [line.strip() for line in text.splitlines() if re.match(r"\s*[-+]?\d", line)]
        fields = [field for line in numeric for field in line.split()]
        commas = [field for field in fields if "," in field]
        if (
            decimal is None
            and commas
            and "." not in "".join(fields)
            and all(map(_DECIMAL_COMMA.fullmatch, commas))
        ):
            raise InputError(
                f"{commas[0]!r} could be one number with a decimal comma, or two numbers: "
                "pass --decimal , or --decimal ."
            )
        return ","
    if " " in bare:
        return " "
    return ";" if decimal == "," or '"' not in last else ","


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells)]


def _header_rows(rows: list[Row]) -> int:
    count = 0
    for _, cells in rows:
        filled = [cell for cell in cells if cell]
        # A title may hold a number, as in "Run 3"; a row of data has at least as many as words.
        if 2 * sum(bool(_STARTS_AS_NUMBER.fullmatch(cell)) for cell in filled) > len(filled):
            break
        is_last = count + 1 == len(rows)
        if any(map(_NUMERIC.fullmatch, filled)) and (
            is_last or len(cells) == len(rows[count + 1][1])
        ):
            break
        count += 1
    if count < len(rows):
        line, cells = rows[count]
        labels = [cell for cell in cells if cell]
        counts_up = any(labels == [str(i + first) for i in range(len(labels))] for first in (0, 1))
        integers = all(re.fullmatch(r"[-+]?\d*", cell) for _, row in rows[count:] for cell in row)
        if (
            counts_up
            and len(labels) > 1
            and not cells[0]
            and count + 1 < len(rows)
            and rows[count + 1][1][0]
        ):
            return count + 1  # column numbers beside an index column, as pandas writes them
        # Above whole numbers, a lone 0 is far more often the first of them.
        numbered = len(labels) > 2 or (labels[0] == "0" and (len(labels) > 1 or not integers))
        if counts_up and numbered and count == 0 and len(rows) > 1:
            raise InputError(
                f"line {line} ({', '.join(labels[:3])}…) could be column numbers or data: "
                "pass --header 1 or --header 0"
            )
    return count


def _without_margins(body: list[Row], heading: list[Row]) -> list[Row]:
    """Drop columns that are empty throughout, and an index column under an empty heading."""
    width = max(len(cells) for _, cells in body)
    used = [i for i in range(width) if any(i < len(cells) and cells[i] for _, cells in body)]
    first, last = used[0], used[-1] + 1
    names = heading[-1][1] if heading else []
    if len(names) >= last > first + 1 and not names[first] and all(names[first + 1 : last]):
        first += 1
    if (
        last > 1 and len(names) == width > last and all(names[first:])
    ):  # a named column has no values
        last = len(names)
    for line, cells in body:
        if len(cells) < last:
            raise InputError(f"line {line} has {len(cells)} value(s), where others have {last}")
    return [(line, cells[first:last]) for line, cells in body]


def _decimal_mark(body: list[Row], delimiter: str) -> str:
    marked = [(line, cell) for line, cells in body for cell in cells if re.search("[.,]", cell)]
    for _, cell in marked:
        marks = re.findall("[.,]", cell)
        if len(marks) > 1:  # the last of two kinds is decimal; a repeated one groups thousands
            return marks[-1] if len(set(marks)) > 1 else ".,"[marks[0] == "."]
        if not _THOUSANDS.fullmatch(cell):
            return marks[0]
    if marked and (delimiter == ";" or "," in marked[0][1]):
        line, cell = marked[0]
        raise InputError(
            f"line {line}: {cell!r} could have a decimal mark or a thousands separator; "
            "pass --decimal , or --decimal ."
        )
    return "."


def _number(cell: str, mark: str, line: int) -> float:
    if cell.lower() in ("true", "false"):
        return float(cell.lower() == "true")
    if negative := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", cell):  # as in accounts
        return -_number(negative[1] or negative[2], mark, line)
    group = re.escape("." if mark == "," else ",")
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}\s']\d{{3}})+"
    pattern = rf"[-+]?(?:{grouped}|\d*)(?:{re.escape(mark)}\d*)?(?:[eE][-+]?\d+)?"
    if re.fullmatch(pattern, cell) and re.match(r"[-+.,]*\d", cell):
        return float(re.sub(rf"[{group}\s']", "", cell).replace(mark, "."))
    problem = f"{cell!r} is not a finite number with {mark!r} as its decimal mark"
    raise InputError(f"line {line}: {problem if cell else 'a value is missing'}")
