"""Writes the pages that come from code: the reference, and the links to it."""

import inspect
import shutil
from importlib import import_module
from pathlib import Path
from types import ModuleType

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import unrolled

ROOT = Path(__file__).parents[2]
GENERATED = ROOT / "docs/generated"
MODULES = ["unrolled", *(f"unrolled.{name}" for name in unrolled._MODULES)]
CARDS = sorted(ROOT.glob("unrolled/*/pretrained/*.md"))
CONTENTS = {
    "Guide": [
        "tutorial",
        "learning",
        "ablation",
        "quadratic",
        "compiling",
        "cones",
        "devices",
        "denoising",
        "restoring",
        "scans",
        "training",
        "algorithms",
        "papers",
        "extending",
        "migrating",
    ],
    "Results": ["models", "benchmarks", "limits"],
    "Reference": ["api", "commands", "configs", "formats", "../datasets/README"],
    "Project": ["../CHANGELOG", "../CONTRIBUTING"],
}


def _reference(module: ModuleType) -> str:
    lines = [module.__name__, "=" * len(module.__name__), "", f".. automodule:: {module.__name__}"]
    for name in sorted(module.__all__, key=str.lower):
        thing = getattr(module, name)
        lines += ["", f".. auto{'class' if inspect.isclass(thing) else 'function'}:: {name}"]
        if inspect.isclass(thing) and (members := _documented_members(thing)):
            lines.append(f"    :members: {', '.join(members)}")
    return "\n".join(lines) + "\n"


def _documented_members(kind: type) -> list[str]:
    return [
        name
        for name, member in vars(kind).items()
        if (inspect.isfunction(member) or isinstance(member, property))
        and member.__doc__
        and (name == "__call__" or not name.startswith("_"))
    ]


def _generate(app: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for name in MODULES:
        (GENERATED / f"{name}.rst").write_text(_reference(import_module(name)), "utf-8")


def _toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The tables of contents are added here, as they would be noise in the repository."""
    if name == "README":
        for caption, pages in CONTENTS.items():
            pages = [*pages, "gallery/index"] if caption == "Guide" else pages
            paths = [f"docs/{page}" for page in pages]
            source[0] += _toctree(paths, ":hidden:", f":caption: {caption}")
    elif name == "docs/api":
        source[0] += "\n## Every name\n"
        source[0] += _toctree([f"generated/{module}" for module in MODULES], ":maxdepth: 1")
    elif name == "docs/models":
        cards = [f"/{card.relative_to(ROOT).with_suffix('').as_posix()}" for card in CARDS]
        source[0] += _toctree(cards, ":hidden:")


def _targets() -> dict[str, str]:
    """Each public name, whole and in the short forms that have one meaning."""
    whole = [f"{module}.{name}" for module in MODULES for name in import_module(module).__all__]
    found: dict[str, list[str]] = {}
    for name in whole:
        for first in range(name.count(".") + 1):
            found.setdefault(name.split(".", first)[-1], []).append(name)
    return {short: names[0] for short, names in found.items() if len(names) == 1}


def _link_names(app: Sphinx, tree: nodes.document) -> None:
    """In the guides, a name in backticks leads to its entry in the reference."""
    if app.env.docname.startswith("docs/generated"):
        return
    targets = _targets()
    for literal in list(tree.findall(nodes.literal)):
        target = targets.get(literal.astext().partition("(")[0])
        if target and not isinstance(literal.parent, nodes.reference | pending_xref | nodes.title):
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=target)
            literal.replace_self(link)
            link += literal


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _generate)
    app.connect("source-read", _add_contents)
    app.connect("doctree-read", _link_names)
    app.connect("build-finished", _add_index)
