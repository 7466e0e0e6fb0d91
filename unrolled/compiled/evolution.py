"""Minimises a count of work, which has no gradient, by an evolution strategy (Hansen 2016)."""

from collections.abc import Callable, Iterator

import numpy as np

from unrolled.compiled.form import Array


def evolve(
    costs: Callable[[Array], Array], first: Array, spread: float, population: int
) -> Iterator[Array]:
    """The mean after each generation of CMA-ES. `costs` scores rows, and only their ranks count."""
    generator, size, parents = np.random.default_rng(0), len(first), population // 2
    weights = np.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
    weights /= weights.sum()
    mass = 1 / (weights @ weights)
    path_rate = (mass + 2) / (size + mass + 5)
    # Runs are short, so the covariance learns faster than is usual.
    shape_rate = min(0.3, 4 * mass / ((size + 2) ** 1.7 + mass))
    usual_length = size**0.5 * (1 - 1 / (4 * size))
    mean, covariance, path = first.astype(float), np.eye(size), np.zeros(size)
    while True:
        values, vectors = np.linalg.eigh(covariance)
        draws = generator.normal(size=(parents, size))
        draws = np.vstack([draws, -draws])
        moves = draws @ (vectors * values.clip(min=1e-12) ** 0.5) @ vectors.T
        best = costs(mean + spread * moves).argsort(kind="stable")[:parents]
        mean = mean + spread * weights @ moves[best]
        covariance += shape_rate * ((moves[best].T * weights) @ moves[best] - covariance)
        path += (path_rate * (2 - path_rate) * mass) ** 0.5 * weights @ draws[
            best
        ] - path_rate * path
        spread *= np.exp(path_rate / (1 + path_rate) * (np.linalg.norm(path) / usual_length - 1))
        spread = min(spread, 1.5)
        yield mean
