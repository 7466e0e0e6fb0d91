"""Renders the pages' LaTeX as MathML, which needs no script, and sets off docstrings' equations."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

# An indented block after an empty line. Those under "Args:" and the like follow no empty line.
_EQUATION = re.compile(r"\n\n(?=    \S)")


def _write(translator: Any, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    rows = node.astext().strip().split(r"\\")
    translator.body.extend(convert(row, display=display) for row in rows)
    raise nodes.SkipNode


def _set_off_equations(app: Sphinx, *described: Any) -> None:
    lines = described[-1]
    directive = "\n\n.. code-block:: text\n    :class: equation\n\n"
    lines[:] = _EQUATION.sub(directive, "\n".join(lines)).split("\n")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
    app.connect("autodoc-process-docstring", _set_off_equations, priority=100)
