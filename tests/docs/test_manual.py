"""The examples check their own answers; the manual's code must run as it is printed."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import config

from unrolled.cli.arguments import build_parser
from unrolled.training.overrides import prepare_words

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples/reproduce_papers.py"})


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, capsys, monkeypatch):
    plt.switch_backend("Agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    runpy.run_path(str(path), run_name="__main__")
    assert plt.gcf().axes[0].has_data()
    plt.close("all")
    assert capsys.readouterr().out and "assert" in path.read_text("utf-8")


def with_its_speed(page):
    is_slow = bool(re.search(r"unrolled\.(fit|compile)\(", "".join(blocks(page, "python"))))
    return pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("page", [with_its_speed(p) for p in PAGES if blocks(p, "python")])
def test_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for source in blocks(page, "c"):  # its first line names its file
        Path(source.split()[1]).write_text(source)
    code = "\n".join(blocks(page, "python"))
    assert "assert" in code
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})


def test_commands_in_the_manual_parse():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("unrolled ")
    ]
    assert len(commands) > 10
    for words in commands:
        if words[0] != "train":
            assert build_parser().parse_args(words).command == words[0]
        elif "-m" not in words:
            assert config(*prepare_words(words[1:]).words).model.depth > 0


def test_links_in_the_manual_lead_somewhere():
    for page in [*PAGES, *ROOT.glob("datasets/*.md"), *ROOT.glob("unrolled/*/pretrained/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
