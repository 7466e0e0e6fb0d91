"""Training on noisy images alone, beside training on pairs."""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from common import noisy

from unrolled.cli.main import main as unrolled
from unrolled.imaging.data.pairs import find_pairs
from unrolled.imaging.data.photographs import read_folder

QUIET = ["summary=false", "trainer.progress=false"]
SMALL_FILTERS = ["experiment=filters", "model.depth=5", "model.filters=32", "model.filter_size=7"]
SMALL_FILTERS += ["data.patch=48", "trainer.epochs=3", "data.held_out_batches=1"]
FINE_TUNING = ["start_from=blind", "data.channels=1", "data.patch=64", "trainer.epochs=3"]


def run(*words: object) -> None:
    if unrolled([str(word) for word in words]):
        raise SystemExit(1)


def white_noise(training: Path, test: Path, work: Path) -> None:
    """Both networks see the same single noisy copy of each image, and estimate its σ."""
    for folder in ("noisy", "clean"):
        (work / folder).mkdir()
    for number, (clean,) in enumerate(read_folder(training, 1)):
        np.save(work / f"clean/{number}.npy", clean[0])
        np.save(work / f"noisy/{number}.npy", noisy(clean, seed=number)[0])
    ways = {"pairs": f"data.targets={work / 'clean'}", "alone": "loss=self_supervised"}
    for name, way in ways.items():
        run(
            "train",
            *SMALL_FILTERS,
            *QUIET,
            f"data.inputs={work / 'noisy'}",
            way,
            f"output={work / name}",
        )
        run("evaluate", test, "--model", work / name, "--noise", "white", "--no-baselines")


def microscopy(pairs: Path, work: Path) -> None:
    """Fine-tunes on the very images that are then scored, as a user would, but sees no truth."""
    (work / "inputs").mkdir()
    for path, _ in find_pairs(pairs).values():
        shutil.copy(path, work / "inputs")
    data = f"data.inputs={work / 'inputs'}", "loss=self_supervised"
    run("train", *FINE_TUNING, *QUIET, *data, f"output={work / 'tuned'}")
    for model in ("blind", work / "tuned"):
        run("evaluate", pairs, "--model", model, "--fit-truth", "--per-image", "--no-baselines")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--white", nargs=2, type=Path, metavar=("TRAINING", "TEST"))
    parser.add_argument("--microscopy", type=Path, metavar="PAIRS")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.white:
            white_noise(*arguments.white, Path(folder))
        if arguments.microscopy:
            microscopy(arguments.microscopy, Path(folder))
