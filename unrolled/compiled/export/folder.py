"""Writes a solver's folder."""

import math
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled._utils.checks import require_choice
from unrolled._utils.files import write_files
from unrolled._utils.tensors import as_array
from unrolled._utils.warning import warn
from unrolled.compiled.export.interface import SCORES, glue, input_members, outputs_of
from unrolled.compiled.export.parts import Program, program_of
from unrolled.compiled.export.precision import Single, in_float32
from unrolled.compiled.export.text import listed, prefix_of
from unrolled.compiled.form import SCORES as ROW_SCORES
from unrolled.compiled.form import Array
from unrolled.compiled.given import Given, form_of
from unrolled.compiled.inputs import Inputs
from unrolled.compiled.reading import Layout
from unrolled.compiled.runner import Runner
from unrolled.compiled.settings import MOST_ITERATIONS, ActiveSet
from unrolled.errors import InputError

_OWN_NAME = re.compile(
    r"(?<![\w>.])(solver|SOLVER)(?=_(?:real|input|output|workspace|member|reset|solve|H|MAX_ITERATIONS|SOLVED|STOPPED|INFEASIBLE|BAD_INPUT)\b(?!\[))"
)
_MEMBER = """
/* A row of the working set. */
typedef struct {
    int row;
    solver_real z, bound, least, most;
} solver_member;
"""


@torch.no_grad()
def write_folder(
    runner: Runner,
    inputs: Inputs,
    layout: Layout,
    tol: float | None,
    title: str,
    folder: Path,
    name: str,
    dtype: str,
) -> None:
    require_choice(dtype, ("float64", "float32"), "dtype")
    prefix, is_single, count = (
        prefix_of(name),
        dtype == "float32",
        max(map(len, inputs.examples.values()), default=1),
    )
    form = form_of(Given(dict(inputs.examples), (count,), None, None, False), inputs, runner.form)
    rows = runner.quietly(form, tol and min(tol, 1e-9), MOST_ITERATIONS)
    kept = np.flatnonzero(as_array(rows[:, -ROW_SCORES]) <= (tol or np.inf))
    if not len(kept):
        raise InputError(
            "the solver solves none of its stored problems, so its C could not be checked"
        )
    precision = (
        f"It stops at a relative error of {tol:g}."
        if tol
        else "Only the layers run, so `SOLVER_SOLVED` says no more than that the answer is finite."
    )
    spread = 3e-3 if is_single else 1e-7  # of the layers alone
    if tol:
        single = (
            in_float32(runner, form.some(kept), rows[kept], tol)
            if is_single
            else Single(runner, 0, 0)
        )
        if single.finest > tol:
            precision = f"float32 cannot reach tol={tol:g} on these problems, "
            precision += f"so the C stops at {single.finest:g}."
            warn(precision[:-1])
        precision += (
            f" Rounding the data moves x by about {single.spread:.0e} of its size." * is_single
        )
        # An objective that is within tol leaves the point about its root away.
        runner, tol = single.runner, max(tol, single.finest)
        spread = 3 * tol**0.5 + 10 * single.spread
    program = program_of(runner, tol, is_single)
    solving = _source("solve.c").replace("$GLUE", glue(program, runner.form, inputs, layout))
    words = _words(program, inputs, layout, runner) | {
        "NAME": prefix,
        "TITLE": title,
        "PRECISION": precision,
    }
    words |= _examples(program, inputs, layout, as_array(rows), kept, spread)
    texts = {
        f"{prefix}.h": _source("header.h"),
        f"{prefix}_data.h": "/* The constant data of $NAME.c, which alone includes this. */\n"
        + "\n".join(program.constants.lines)
        + "\n",
        f"{prefix}.c": "\n".join(
            [_opening(program), *(_source(f"{x}.c") for x in program.sections), solving]
        ),
        "README.md": _source("README.txt"),
        **{each: _source(each) for each in ("example.c", "Makefile", "CMakeLists.txt")},
    }
    write_files(
        {folder / file: _filled(text, words, prefix).encode() for file, text in texts.items()}
    )


def _source(name: str) -> str:
    return files(__package__).joinpath("c", name).read_text("utf-8")


def _filled(text: str, words: dict[str, Any], prefix: str) -> str:
    slots = re.compile(r"\$(" + "|".join(sorted(words, key=len, reverse=True)) + ")")
    text = slots.sub(lambda found: "\0" if found[1] == "NAME" else str(words[found[1]]), text)
    text = _OWN_NAME.sub(lambda found: prefix.upper() if found[1].isupper() else prefix, text)
    return text.replace("\0", prefix)


def _opening(program: Program) -> str:
    suffix, largest = ("f", "FLT_MAX") if program.is_single else ("", "DBL_MAX")
    return f"""/* $TITLE */
#include <float.h>
#include <math.h>
#include <string.h>

#include "$NAME.h"

typedef solver_real real;
typedef {program.constants.place_type} place;
#define ABS fabs{suffix}
#define SQRT sqrt{suffix}
#define LARGEST {largest}

#include "$NAME_data.h"
"""


def _words(program: Program, inputs: Inputs, layout: Layout, runner: Runner) -> dict[str, Any]:
    given, found = input_members(inputs), list(outputs_of(layout))
    arrays = [
        f"solver_real {key}{''.join(f'[{x}]' for x in shape)};"
        for key, shape in program.arrays.items()
    ]
    arrays += [
        f"solver_member set[{program.members}];",
        f"int size, chosen[{program.chosen}];",
    ] * bool(program.members)
    item = program.constants.dtype.itemsize
    reals = 1 + sum(map(math.prod, program.arrays.values())) + 5 * program.members
    table = ["| member | holds |", "| --- | --- |"]
    table += [
        f"| `{side}.{x.name}` | {x.remark} |"
        for side, own in (("input", given), ("output", found))
        for x in own
    ]
    is_dense = isinstance(runner.method, ActiveSet)

    def block(lines: list[Any]) -> str:
        return "\n".join(f"    {line}" for line in lines)

    return {
        "REAL": "float" if program.is_single else "double",
        "INPUT": block(given or ["char nothing; /* this solver has no input */"]),
        "OUTPUT": block([*found, *SCORES.values()]),
        "WORKSPACE": block(arrays),
        "MEMBER": _MEMBER * bool(program.members),
        "TABLE": "\n".join(table),
        "LIMIT": program.limit,
        "FLASH": f"{program.constants.size:,}",
        "RAM": f"{item * (reals + is_dense) + 4 * program.chosen + 12:,}",
        "ONCE": f"{math.ceil(program.once):,}",
        "EACH": f"{math.ceil(program.each):,}",
        "OPERATIONS": f"{math.ceil(program.once) + math.ceil(program.each) * program.limit:,}",
        "STATUS": "An unbounded problem is reported as stopped."
        if is_dense
        else "So does one with no solution.",
    }


def _examples(
    program: Program, inputs: Inputs, layout: Layout, rows: Array, kept: Array, spread: float
) -> dict[str, Any]:
    """The largest of the outputs is checked, to a relative error of `spread`."""
    outputs, literal = outputs_of(layout), program.constants.literal
    member = max((x for x, (source, _) in outputs.items() if source == "x"), key=lambda x: x.size)
    places = outputs[member][1]
    answers = np.where(places >= 0, rows[kept][:, places], 0)

    def braced(values: Array) -> str:
        return f"{{\n{listed([literal(x) for x in values.tolist()], 8)}\n    }}"

    problems = [
        ", ".join(
            braced(inputs.examples[name][s % len(inputs.examples[name])]) for name in inputs.shapes
        )
        or "0"
        for s in kept
    ]
    return {
        "COUNT": len(kept),
        "SIZE": member.size,
        "ANSWER": member.name,
        "INPUTS": ",\n".join(f"    {{{each}}}" for each in problems),
        "ANSWERS": ",\n".join(f"    {braced(each)}" for each in answers),
        "ALLOWED": literal(spread**2),
        "FLOOR": literal(1e-3 * float(np.square(answers).sum(1).max()) + 1e-20),
    }
