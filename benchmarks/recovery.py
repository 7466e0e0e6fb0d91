"""Sparse recovery beside VAMP and AMP: python benchmarks/recovery.py [protocol] [learning]"""

import logging
import sys
import warnings
from itertools import product

import torch
from common import show
from lightning import Trainer
from torch import Tensor

import unrolled
from unrolled._utils.draws import seeded
from unrolled._utils.resources import PHOTOGRAPHS
from unrolled.imaging.data.photographs import read_folder
from unrolled.models import NetworkSpec, TaskSpec, build
from unrolled.operators._bases import cosine_matrix
from unrolled.sparse.training.evaluation import amp
from unrolled.sparse.training.source import nmse
from unrolled.sparse.training.vectors import conditioned_matrix, sparse_signals, with_noise
from unrolled.training import Learner, Sampling, SparseData

DEPTH, SIGNALS = 32, 1000
SETTINGS = {
    "Gaussian A": (0.1, None),
    "density 0.2": (0.2, None),
    "condition number 100": (0.1, 100),
}
SHORT_DEPTH, STEPS = 12, 200


def plain_vamp(depth: int, relaxation: float = 1.0) -> torch.nn.Module:
    return build(
        TaskSpec("sparse"), NetworkSpec("vamp", {"relaxation": relaxation}, depth, learn=False)
    )


@torch.no_grad()
def protocol() -> None:
    rows = []
    for name, (density, condition) in SETTINGS.items():
        with seeded(1):
            A = conditioned_matrix(250, 500, condition).double()
            x = sparse_signals(SIGNALS, 500, density).double()
            data = [with_noise(x @ A.T, snr) for snr in (None, 40, 20)]
        older = ("sparse", "sparse-40db", "sparse-20db")
        methods = {
            "`sparse-blind`": [unrolled.load("sparse-blind")] * 3,
            "VAMP": [plain_vamp(DEPTH)] * 3,
            "AMP": [lambda A, b: amp(A, b, DEPTH)] * 3,
            "the 16-layer model for that SNR": list(map(unrolled.load, older)),
        }
        for method, runs in methods.items():
            errors = [nmse(run(A, b), x) for run, b in zip(runs, data, strict=True)]
            rows.append([name, method, *(f"{e:.1f}" if e < 0 else "diverges" for e in errors)])
    show(["problem", "method", "noiseless", "SNR 40", "SNR 20"], rows)


def signals(kind: str, count: int, split: str) -> Tensor:
    x = sparse_signals(count, 500, 0.2)
    if kind == "clustered":  # the same density, in runs of ten on average
        odds, known = torch.rand(500, count), [torch.rand(count) < 0.2]
        for chance in odds[1:]:
            known.append(chance < torch.where(known[-1], 0.9, 0.025))
        return torch.randn_like(x) * torch.stack(known, 1)
    if not kind.startswith("DCT"):
        return x.abs() if kind == "non-negative" else x.sign()
    images = [pages[0][0] for pages in read_folder(PHOTOGRAPHS / split, 1)]
    patches = torch.cat([image.unfold(0, 16, 8).unfold(1, 16, 8).flatten(0, 1) for image in images])
    patches = patches[patches.flatten(1).std(1) > 0.01]
    patches, cosines = patches[torch.randperm(len(patches))[:count]], cosine_matrix(16).float()
    return (cosines @ patches @ cosines.T).flatten(1)[:, 1:]


def learning() -> None:
    """Trains on one matrix, and scores on another. VAMP gets its best damping on the test."""
    rows = []
    for kind, snr in product(
        ("non-negative", "±1", "clustered", "DCT of 16×16 patches"), (40.0, 20.0)
    ):
        torch.manual_seed(0)
        train, test = signals(kind, 8000, "train"), signals(kind, SIGNALS, "test")
        task = TaskSpec("sparse", snr=snr, rows=train.shape[1] // 2, minimises_objective=False)
        data = SparseData(task, targets=train, sampling=Sampling(32, steps_per_epoch=STEPS))
        learner = Learner(
            build(data.task, NetworkSpec("vamp", depth=SHORT_DEPTH, shrinkage="clusters")),
            learning_rate=0.05,
        )
        Trainer(max_epochs=1, barebones=True).fit(learner, data)
        A = conditioned_matrix(task.rows, train.shape[1], None)
        b = with_noise(test @ A.T, snr)
        with torch.no_grad():
            theirs = min(
                nmse(plain_vamp(SHORT_DEPTH, damping)(A, b), test) for damping in (0.7, 0.85, 1.0)
            )
            ours = nmse(learner.model(A, b), test)
        rows.append([kind, f"{snr:g}", f"{theirs:.1f}", f"{ours:.1f}", f"{theirs - ours:.1f}"])
    show(["signals", "SNR", "VAMP", "trained on them", "gain, dB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    for job in (protocol, learning):
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            job()
