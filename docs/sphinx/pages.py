"""Writes the pages that come from code: the reference, and the examples with their pictures."""

import ast
import contextlib
import inspect
import io
import runpy
import shutil
from importlib import import_module
from pathlib import Path
from types import ModuleType

from matplotlib.figure import Figure
from sphinx.application import Sphinx

import unrolled

ROOT = Path(__file__).parents[2]
GENERATED = ROOT / "docs/generated"
MODULES = ["unrolled", *(f"unrolled.{name}" for name in unrolled._MODULES)]
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples/reproduce_papers.py"})
CARDS = sorted(ROOT.glob("unrolled/pretrained/*.md"))
CONTENTS = {
    "Guide": [
        "tutorial",
        "learning",
        "quadratic",
        "denoising",
        "restoring",
        "training",
        "algorithms",
        "papers",
        "extending",
        "migrating",
    ],
    "Results": ["models", "benchmarks", "limits"],
    "Reference": ["api", "commands", "configs", "formats", "../datasets/README"],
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


def _example(path: Path) -> str:
    """Its section of the gallery. The example is run, and so checks itself."""
    source, printed = path.read_text("utf-8"), io.StringIO()
    with contextlib.redirect_stdout(printed):
        draw = runpy.run_path(str(path))["draw"]
    figure = Figure((6.5, 3.2), layout="constrained")
    draw(axes := figure.subplots())
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8)
    figure.savefig(GENERATED / f"{path.stem}.png", dpi=100)
    tree = ast.parse(source)
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    title = path.stem.replace("_", " ").capitalize().replace("Tv", "TV")
    return (
        f"## {title}\n\n{ast.get_docstring(tree)}\n\n![{title}]({path.stem}.png)\n\n"
        f"```python\n{code}\n```\n\n```text\n{printed.getvalue()}```\n"
    )


def _generate(app: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for name in MODULES:
        (GENERATED / f"{name}.rst").write_text(_reference(import_module(name)), "utf-8")
    gallery = "\n".join(["# Examples\n", *map(_example, EXAMPLES)])
    (GENERATED / "examples.md").write_text(gallery, "utf-8")


def _toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The tables of contents are added here, as they would be noise in the repository."""
    if name == "README":
        for caption, pages in CONTENTS.items():
            pages = [*pages, "generated/examples"] if caption == "Guide" else pages
            paths = [f"docs/{page}" for page in pages]
            source[0] += _toctree(paths, ":hidden:", f":caption: {caption}")
    elif name == "docs/api":
        source[0] += "\n## Every name\n"
        source[0] += _toctree([f"generated/{module}" for module in MODULES], ":maxdepth: 1")
    elif name == "docs/models":
        source[0] += _toctree([f"/unrolled/pretrained/{card.stem}" for card in CARDS], ":hidden:")


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _generate)
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
