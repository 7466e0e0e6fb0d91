"""Where the bundled configs, images and models are."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def _bundled(name: str) -> Path:
    # Inside the package when installed from a wheel, beside it in a checkout.
    inside = _PACKAGE / name
    return inside if inside.is_dir() else _PACKAGE.parent / name


CONFIGS = _bundled("configs")
PHOTOGRAPHS = _bundled("datasets") / "photographs"
PRETRAINED = _PACKAGE / "pretrained"
