"""The structs of an exported solver, and the C that fills a problem in from them."""

import math
from typing import NamedTuple

import numpy as np

from unrolled._utils.tensors import as_array
from unrolled.compiled.export.parts import Program
from unrolled.compiled.export.text import identifier, quoted
from unrolled.compiled.form import Array, Form
from unrolled.compiled.inputs import AffineMap, Inputs
from unrolled.compiled.reading import Layout

SCORES = {
    "objective": "solver_real objective;",
    "residual": "solver_real residual; /* the worst relative error in the optimality conditions */",
    "iterations": "int iterations;",
    "status": "int status; /* what solver_solve returned */",
}


class Member(NamedTuple):
    """An array in a struct."""

    name: str
    original: str
    size: int
    remark: str

    def __str__(self) -> str:
        is_plain = self.remark in (f"{self.size} numbers", "one number")
        return f"solver_real {self.name}[{self.size}];" + f" /* {self.remark} */" * (not is_plain)


def _member(
    name: str, size: int, shape: str, taken: list[Member], reserved: tuple[str, ...] = ()
) -> Member:
    # The solver's own prefix is filled in by this word, and in C++ a member would hide a type.
    safe = identifier(name, [*(x.name for x in taken), *reserved, "solver_real"])
    return Member(safe, name, size, shape if safe == name else f"{quoted(name)}: {shape}")


def _in_words(shape: tuple[int, ...]) -> str:
    return (
        "one number"
        if math.prod(shape) == 1
        else " by ".join(map(str, shape)) + (", row by row" if len(shape) > 1 else " numbers")
    )


def input_members(inputs: Inputs) -> list[Member]:
    members: list[Member] = []
    for name, shape in inputs.shapes.items():
        size = inputs.examples[name].shape[1]
        words = (
            _in_words(shape)
            if size == math.prod(shape)
            else f"the {size} entries of its pattern, row by row"
        )
        members.append(_member(name, size, words, members))
    return members


def outputs_of(layout: Layout) -> dict[Member, tuple[str, Array]]:
    """For each array, whether it is taken from x or from z, and from which of their entries."""
    named = {
        "x": ("x", np.arange(math.prod(layout.shape)).reshape(layout.shape)),
        "dual": ("z", layout.rows),
    }
    if layout.variables:
        named = {name: ("x", places) for name, places in layout.variables.items()}
    found: dict[Member, tuple[str, Array]] = {}
    for name, (source, places) in named.items():
        if places.size:
            found[
                _member(name, places.size, _in_words(places.shape), list(found), tuple(SCORES))
            ] = source, places.ravel()
    return found


def glue(program: Program, form: Form, inputs: Inputs, layout: Layout) -> str:
    """The functions `take_input` and `give_output`. Their constants go to the program."""
    members, lines = {x.original: x for x in input_members(inputs)}, []
    program.constants.comment(
        "The problem's data. A map is a matrix on an input, which is added to the data."
    )
    program.constants.real(SIGN=layout.sign)
    for name, member in members.items():
        if not inputs.is_bound(name):  # those are checked for their order
            lines.append(f"if (!are_finite(input->{member.name}, {member.size})) return 0;")
        if sign := inputs.signs.get(name):
            lines.append(f"for (i = 0; i < {member.size}; i++)")
            lines.append(f"    if (input->{member.name}[i] {'<' if sign > 0 else '>'} 0) return 0;")
    sources = {}
    for name, values in form.fields().items():
        own = inputs.maps.get(name)
        if own is None:
            program.constants.reals_named(**{f"DATA_{name.upper()}": as_array(values[0])})
            sources[name] = f"DATA_{name.upper()}"
        elif own.matrix is None:
            sources[name] = f"input->{members[own.names[0]].name}"
        else:
            lines += _mapping(program, name, own, members)
            sources[name] = f"work->data_{name}"
    slopes, constant = sources.pop("slopes"), sources.pop("constant")
    lines += [f"d->{name} = {source};" for name, source in sources.items()]
    steps = ("", " + M", " + 2 * M") if form.slopes.shape[1] else ("",) * 3
    lines += [
        f"d->{name} = {slopes}{step};"
        for name, step in zip(("least", "most", "bend"), steps, strict=True)
    ]
    lines += [f"d->constant = {constant}[0];", "return 1;"]
    head = ["int i;"] * any("(i = 0" in line for line in lines) + ["(void)work, (void)input;"]
    taking = _function(
        "int take_input(solver_workspace *work, const solver_input *input, problem *d)",
        head + lines,
    )
    return f"{taking}\n\n{_giving(program, layout)}"


def _mapping(program: Program, field: str, own: AffineMap, members: dict[str, Member]) -> list[str]:
    assert own.matrix is not None and own.offset is not None
    c, target, first = program.constants, f"work->data_{field}", 0
    program.arrays[f"data_{field}"], rows = own.offset.shape, len(own.offset)
    c.reals_named(**{f"DATA_{field.upper()}": own.offset})
    lines = [f"memcpy({target}, DATA_{field.upper()}, sizeof {target});"]
    for number, member in enumerate(map(members.__getitem__, own.names)):
        end, label, source = (
            first + member.size,
            f"MAP_{field.upper()}_{number}",
            f"input->{member.name}",
        )
        kept = np.flatnonzero((own.matrix.columns >= first) & (own.matrix.columns < end))
        kept = kept[
            own.matrix.columns[kept].argsort(kind="stable")
        ]  # so that no sum waits for the last
        c.places_named(
            **{
                f"{label}_ROW": own.matrix.rows[kept],
                f"{label}_COLUMN": own.matrix.columns[kept] - first,
            }
        )
        c.reals_named(**{label: own.matrix.typical()[kept]})
        lines.append(f"for (i = 0; i < {len(kept)}; i++)")
        lines.append(f"    {target}[{label}_ROW[i]] += {label}[i] * {source}[{label}_COLUMN[i]];")
        if own.squares is not None and own.squares[first:end].any():
            c.reals_named(**{f"{label}_SQUARES": own.squares[first:end]})
            lines.append(f"for (i = 0; i < {member.size}; i++)")
            lines.append(f"    {target}[0] += {label}_SQUARES[i] * {source}[i] * {source}[i];")
        program.once += 2 * len(kept) + 3 * member.size + rows
        first = end
    return lines


def _giving(program: Program, layout: Layout) -> str:
    lines = []
    for number, (member, (source, places)) in enumerate(outputs_of(layout).items()):
        target = f"output->{member.name}"
        if places[0] >= 0 and (np.diff(places) == 1).all():
            first = f" + {places[0]}" * bool(places[0])
            lines.append(f"memcpy({target}, work->{source}{first}, sizeof {target});")
        else:
            program.constants.comment(
                "One more than the place of each entry of an output; 0 for a zero."
            )
            program.constants.places_named(**{f"OUTPUT_{number}": places + 1})
            value = f"OUTPUT_{number}[i] ? work->{source}[OUTPUT_{number}[i] - 1] : 0"
            lines.append(f"for (i = 0; i < {member.size}; i++) {target}[i] = {value};")
    head = ["int i;"] * any("(i = 0" in line for line in lines)
    return _function(
        "void give_output(const solver_workspace *work, solver_output *output)", head + lines
    )


def _function(signature: str, lines: list[str]) -> str:
    return "\n".join([f"static {signature}", "{", *(f"    {line}" for line in lines), "}"])
