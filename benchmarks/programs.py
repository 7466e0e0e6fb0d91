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
    pairs = [
        (6 * at + a, 6 * at + b) for at in range(size // 6) for a, b in [(0, 1), (2, 4), (3, 5)]
    ]
    flow, forces = np.zeros((2 * size + len(pairs),) * 2), len(pairs) * steps
    flow[:size, size : 2 * size], flow[size : 2 * size, :size] = np.eye(size), springs
    for force, (one, other) in enumerate(pairs):
        flow[[size + one, size + other], 2 * size + force] = 1, -1
    F, G = np.split(scipy.linalg.expm(0.5 * flow)[: 2 * size], [2 * size], 1)
    powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
    free = np.vstack(powers[1:])
    forced = np.block(
        [[powers[i - j] @ G if j <= i else 0 * G for j in range(steps)] for i in range(steps)]
    )
    positions = np.arange(len(free)) % (2 * size) < size
    drift = generator.uniform(-1, 1, ((4 if size == 6 else 12) * count, 2 * size)) @ free.T
    limits = np.r_[np.full(forces, 0.5), np.full(size * steps, 1.5)]
    shift = np.hstack([np.zeros((len(drift), forces)), drift[:, positions]])
    P = 2 * (forced.T @ forced + 0.1 * np.eye(forces))
    A = np.vstack([np.eye(forces), forced[positions]])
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


def quadrotor(count, generator, steps=10, dt=0.1):
    """Near hover, with limits on thrust, torque, tilt and speed. Half start near the goal."""
    flow = np.zeros((16, 16))  # position, angles, their rates; thrust and three torques
    flow[:6, 6:12], flow[6, 4], flow[7, 3] = np.eye(6), 9.81, -9.81
    flow[8:12, 12:] = np.diag([1.0, 8.0, 8.0, 3.0])
    F, G = np.split(scipy.linalg.expm(dt * flow)[:12], [12], 1)
    powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
    forced = np.block(
        [[powers[i - j] @ G if j <= i else 0 * G for j in range(steps)] for i in range(steps)]
    )
    weights = np.tile([10, 10, 10, 1, 1, 1, 1, 1, 1, 0.1, 0.1, 0.1], steps)[:, None] * forced
    most = np.tile([0, 0, 0, 0.35, 0.35, 0, 2, 2, 2, 0, 0, 0], steps)
    reach = np.array([3, 3, 3, 0.2, 0.2, 0.5, 1, 1, 1, 0.3, 0.3, 0.3])
    starts = generator.uniform(-1, 1, (count, 12)) * reach * generator.choice([0.05, 1], (count, 1))
    drift = starts @ np.vstack(powers[1:]).T
    limits = np.r_[np.tile([4, 1, 1, 1], steps), most[most > 0]]
    shift = np.hstack([np.zeros((count, 4 * steps)), drift[:, most > 0]])
    P, A = (
        forced.T @ weights + 0.1 * np.eye(4 * steps),
        np.vstack([np.eye(4 * steps), forced[most > 0]]),
    )
    return Program(P, drift @ weights, A, -limits - shift, limits - shift)
