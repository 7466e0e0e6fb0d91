"""The quadratic programs that the benchmarks of `qp` share."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse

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
        ranks = 3, 2, 3, 2, 2
        return Program(
            *(x[rows] if x.ndim == rank else x for x, rank in zip(self, ranks, strict=True))
        )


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


def _masses_plant(size, stiffness=1.0):
    springs = stiffness * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    pairs = [
        (6 * at + a, 6 * at + b) for at in range(size // 6) for a, b in [(0, 1), (2, 4), (3, 5)]
    ]
    flow = np.zeros((2 * size + len(pairs),) * 2)
    flow[:size, size : 2 * size], flow[size : 2 * size, :size] = np.eye(size), springs
    for force, (one, other) in enumerate(pairs):
        flow[[size + one, size + other], 2 * size + force] = 1, -1
    return np.split(scipy.linalg.expm(0.5 * flow)[: 2 * size], [2 * size], 1)


def masses(count, generator, size=6, steps=12, stiffness=1.0, starts=None):
    """Masses on springs, brought to rest by forces between pairs; the states are eliminated."""
    F, G = _masses_plant(size, stiffness)
    forces = G.shape[1] * steps
    powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
    free = np.vstack(powers[1:])
    forced = np.block(
        [[powers[i - j] @ G if j <= i else 0 * G for j in range(steps)] for i in range(steps)]
    )
    positions = np.arange(len(free)) % (2 * size) < size
    drawn = (4 if size == 6 else 12) * max(count, 10)
    drift = (generator.uniform(-1, 1, (drawn, 2 * size)) if starts is None else starts) @ free.T
    limits = np.r_[np.full(forces, 0.5), np.full(size * steps, 1.5)]
    shift = np.hstack([np.zeros((len(drift), forces)), drift[:, positions]])
    P = 2 * (forced.T @ forced + 0.1 * np.eye(forces))
    A = np.vstack([np.eye(forces), forced[positions]])
    family = Program(P, 2 * drift @ forced, A, -limits - shift, limits - shift)
    if starts is not None:
        return family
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


def sparse_masses(count, generator, size=6, steps=12):
    """The same masses with the states kept, and the dynamics as equations."""
    F, G = _masses_plant(size)
    condensed, (states, forces) = masses(count, generator, size, steps), G.shape
    free = np.vstack([np.linalg.matrix_power(F, k + 1)[:size] for k in range(steps)])
    drift = -(condensed.lower + condensed.upper)[:, forces * steps :] / 2
    starts, eye = np.linalg.lstsq(free, drift.T, rcond=None)[0].T, scipy.sparse.eye_array
    ahead = scipy.sparse.kron(eye(steps, k=-1), F) - eye(steps * states)
    dynamics = scipy.sparse.hstack([ahead, scipy.sparse.kron(eye(steps), G)])
    limits = np.r_[np.tile(np.repeat([1.5, np.inf], size), steps), np.full(forces * steps, 0.5)]
    A = scipy.sparse.vstack([dynamics, eye(len(limits), format="csr")[limits < np.inf]], "csc")
    P = scipy.sparse.diags_array(np.repeat([2, 0.2], [states * steps, forces * steps])).tocsc()
    fixed = np.hstack([-starts @ F.T, np.zeros((count, states * (steps - 1)))])
    limits = np.tile(limits[limits < np.inf], (count, 1))
    return Program(
        P, np.zeros(P.shape[0]), A, np.hstack([fixed, -limits]), np.hstack([fixed, limits])
    )


def changing_masses(count, generator):
    """Each sample has its own springs, and so its own matrices."""
    each = [masses(1, generator, stiffness=x) for x in generator.uniform(0.8, 1.2, count)]
    return Program(*(np.stack([x.squeeze() for x in parts]) for parts in zip(*each, strict=True)))


def crowded(count, generator, size=50):
    """A box that holds most of the unknowns at a bound."""
    factor = generator.normal(size=(size + 10, size))
    P, ones = factor.T @ factor / len(factor) + 0.01 * np.eye(size), np.ones((count, size))
    return Program(P, 3 * generator.normal(size=(count, size)), np.eye(size), -ones, ones)


def masses_in_closed_loop(runs, generator, size=6, steps=12, length=40):
    """The programs that a controller meets as it brings the masses to rest, against pushes."""
    F, G = _masses_plant(size)
    visited = []
    while len(visited) < runs * length:
        state, run = generator.uniform(-1, 1, 2 * size), []
        while len(run) < length:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", unrolled.errors.ConvergenceWarning)
                found = masses(1, None, size, steps, starts=state[None]).solved()
            if found.status != "solved":
                break
            run.append(state)
            state = F @ state + G @ found.x[0, : G.shape[1]].numpy()
            state[size:] += generator.uniform(-0.2, 0.2, size)
        visited += run * (len(run) == length)
    return masses(len(visited), None, size, steps, starts=np.array(visited))


def robot_in_closed_loop(folder, prefix):
    """The robot's own programs, in the order in which its controller met them."""
    paths = sorted(Path(folder).glob(f"{prefix}*.npz"), key=lambda x: int(x.stem[len(prefix) :]))
    q, h = (np.tile(np.stack([np.load(path)[key] for path in paths]), (20, 1)) for key in "qh")
    return Program(np.load(paths[0])["P"], q, np.load(paths[0])["G"], np.full_like(h, -np.inf), h)
