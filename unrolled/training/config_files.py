"""A user's config files, as editors on any system save them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from yaml import MarkedYAMLError, YAMLError

from unrolled.errors import InputError
from unrolled.io.matrices import decoded

_DEEPEST = 4  # since the folder may be a whole project
_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
# What word processors and web pages put in, and the end-of-file mark of DOS.
_PLAIN = {0xA0: " ", 0x202F: " ", 0x3000: " ", 0x200B: "", 0xFEFF: "", 0x1A: "", 0x2212: "-"}
_PLAIN |= {0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}


def plain_yaml(path: Path) -> str:
    data = path.read_bytes()
    text = decoded(data)
    text = data.decode("cp1252", "replace") if "\ufffd" in text else text
    # Hydra looks for "# @package" only above any other line. A fence comes with text from a chat.
    text = re.sub(r"^(---|```\w*|%YAML .*)[ \t]*\r?$", "", text, flags=re.MULTILINE)
    lines = [re.match(r"""(.*?)(['"].*)?$""", line) for line in text.splitlines()]
    # Within quotes, every character is meant.
    return "".join(
        f"{x[1].translate(_PLAIN).replace(chr(9), '  ')}{x[2] or ''}\n" for x in lines if x
    )


@contextmanager
def with_plain_configs(words: list[str]) -> Iterator[list[str]]:
    """The words, with a plain copy in place of each folder of configs that Hydra would misread."""
    words = [
        x for word in words for x in (word.split("=", 1) if word.startswith(_FLAGS) else [word])
    ]
    with TemporaryDirectory() as scratch:
        originals: dict[str, str] = {}
        for at in (i + 1 for i, word in enumerate(words[:-1]) if word in _FLAGS):
            folder, copy = Path(words[at]).expanduser(), Path(scratch, str(at))
            found = [x for depth in range(_DEEPEST) for x in folder.glob("*/" * depth + "*.[yY]*")]
            found = [path for path in found if path.suffix.lower() in (".yaml", ".yml")]
            texts = {path: plain_yaml(path) for path in found if path.is_file()}
            if any(x.suffix != ".yaml" or x.read_bytes() != texts[x].encode() for x in texts):
                for path in sorted(texts, key=lambda path: path.suffix == ".yaml"):
                    (target := copy / path.relative_to(folder).with_suffix(".yaml")).parent.mkdir(
                        parents=True, exist_ok=True
                    )
                    target.write_text(texts[path], "utf-8")
                originals[str(copy)], words[at] = words[at], str(copy)
        try:
            yield words
        except YAMLError as error:
            mark = error.problem_mark if isinstance(error, MarkedYAMLError) else None
            where = f"{mark.name}, line {mark.line + 1}" if mark else "a config"
            for copied, original in originals.items():
                where = where.replace(copied, original)
            raise InputError(f"{where}: {getattr(error, 'problem', None) or error}") from error
