"""What learning a few scalars for each layer gains.

    python benchmarks/learned_schedules.py TRAIN TEST

Trains ten ip-ADMM layers on the images in TRAIN and scores them on TEST, then sixteen
soft-threshold layers on the noiseless sparse benchmark.
"""

import argparse
import subprocess
import sys
import tempfile


def unrolled(*words: str) -> None:
    subprocess.run([sys.executable, "-m", "unrolled", *words], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train")
    parser.add_argument("test")
    folders = parser.parse_args()
    with tempfile.TemporaryDirectory() as runs:
        unrolled("train", f"data.root='{folders.train}'", "summary=false", f"output={runs}/tv")
        unrolled("evaluate", folders.test, "--model", f"{runs}/tv", "--tune-on", folders.train)
        unrolled("train", "experiment=sparse-soft", "summary=false", f"output={runs}/sparse")
        unrolled("evaluate", "--model", f"{runs}/sparse", "--no-baselines")


if __name__ == "__main__":
    main()
