"""The quadratic programs that the benchmarks of `qp` share."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.linalg

import unrolled


class Program(NamedTuple):
    """q and the bounds have a row for each member of a family."""

    P: object
    q: np.ndarray
    A: object
    lower: np.ndarray
    upper: np.ndarray

    def solved(self, **options):
        return unrolled.qp(*self[:3], lower=self.lower, upper=self.upper, **options)

    def posed(self):
        return unrolled.problems.QuadraticProgram(*self[:3], lower=self.lower, upper=self.upper)

    def part(self, rows):
        return self._replace(q=self.q[rows], lower=self.lower[rows], upper=self.upper[rows])


def maros_meszaros(path):
    """The program in a file, and the constant of its objective."""
    file = scipy.io.loadmat(path)
    q, lower, upper = (file[key].astype(float).ravel() for key in "qlu")
    lower, upper = np.where(lower < -1e19, -np.inf, lower), np.where(upper > 1e19, np.inf, upper)
    P, A = (file[key].astype(float).tocsc() for key in "PA")
    return Program(P, q, A, lower, upper), float(file["r"].item())


def robot(folder, prefix, count, generator):
    """Mixtures of the problems that one robot's controller met."""
    files = [np.load(path) for path in sorted(Path(folder).glob(f"{prefix}*.npz"))]
    mix = generator.dirichlet([0.05] * len(files), count)
    q, h = (mix @ np.stack([file[key] for file in files]) for key in "qh")
    return Program(files[0]["P"], q, files[0]["G"], np.full_like(h, -np.inf), h)


def masses(count, generator, size=6, steps=12):
    """Masses on springs, brought to rest by forces between pairs; the states are eliminated."""
    springs = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    flow = np.zeros((2 * size + 3,) * 2)
    flow[:size, size : 2 * size], flow[size : 2 * size, :size] = np.eye(size), springs
    for force, (one, other) in enumerate([(0, 1), (2, 4), (3, 5)]):
        flow[[size + one, size + other], 2 * size + force] = 1, -1
    F, G = np.split(scipy.linalg.expm(0.5 * flow)[: 2 * size], [2 * size], 1)
    powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
    free = np.vstack(powers[1:])
    forced = np.block(
        [[powers[i - j] @ G if j <= i else 0 * G for j in range(steps)] for i in range(steps)]
    )
    positions = np.arange(len(free)) % (2 * size) < size
    drift = generator.uniform(-1, 1, (4 * count, 2 * size)) @ free.T
    limits = np.r_[np.full(3 * steps, 0.5), np.full(size * steps, 1.5)]
    shift = np.hstack([np.zeros((len(drift), 3 * steps)), drift[:, positions]])
    P = 2 * (forced.T @ forced + 0.1 * np.eye(3 * steps))
    A = np.vstack([np.eye(3 * steps), forced[positions]])
    family = Program(P, 2 * drift @ forced, A, -limits - shift, limits - shift)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", unrolled.errors.ConvergenceWarning)
        feasible = np.flatnonzero(family.solved().status == "solved")
    assert len(feasible) >= count
    return family.part(feasible[:count])


def families(folder, count, seed=0):
    generator, robots = np.random.default_rng(seed), Path(folder) / "robots"
    return {
        "walk": robot(robots, "LIPMWALK", count, generator),
        "balance": robot(robots, "WHLIPBAL", count, generator),
        "masses": masses(count, generator),
    }
