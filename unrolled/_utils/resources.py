"""Where the bundled configs, images and models are."""

from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def _bundled(name: str) -> Path:
    # Inside the package when installed from a wheel, beside it in a checkout.
    inside = _PACKAGE / name
    return inside if inside.is_dir() else _PACKAGE.parent / name


CONFIGS = _bundled("configs")
IMAGING_WEIGHTS = _PACKAGE / "imaging/pretrained"
PHOTOGRAPHS = _bundled("datasets") / "photographs"


@cache
def shipped_models() -> dict[str, Path]:
    """Each application keeps its own. One that has a card is public."""
    files = sorted(_PACKAGE.glob("*/pretrained/*.safetensors"))
    return {path.stem: path for path in files if path.with_suffix(".md").exists()}
