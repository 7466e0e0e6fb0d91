"""FILE:NAME, which picks one array of a file that holds several."""

from pathlib import Path

from unrolled.errors import InputError

_NAMING = (".mat", ".h5", ".hdf5", ".npz", ".svm", ".libsvm", ".svmlight")
_MOST_LISTED = 12


def split_name(source: str | Path) -> tuple[Path, str]:
    head, _, name = str(source).rpartition(":")
    if not Path(source).exists() and Path(head).suffix.lower() in _NAMING:
        return Path(head), name
    return Path(source), ""


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + ", …" * (len(names) > most)


def pick(names: list[str], name: str, default: str) -> str:
    """`name`; or without one, the only array, or else that called `default` in any letter case."""
    if not name:
        likely = (
            names if len(names) == 1 else [key for key in names if key.lower() == default.lower()]
        )
        name = default if default in names else likely[0] if len(likely) == 1 else ""
    if name not in names:
        raise InputError(
            f"it holds {listed(names, _MOST_LISTED) or 'nothing'}; pick one as FILE:NAME"
        )
    return name
