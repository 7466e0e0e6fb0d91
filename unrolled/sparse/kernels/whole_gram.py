"""The lasso for many right-hand sides: coordinate descent on the whole Gram matrix.

A sweep costs one row of the Gram matrix for each non-zero, where an ADMM layer costs all of
them. The sweeps run in float32, on corrections to a solution and a gradient kept in float64,
so that each round gains about six digits. Whatever is left goes to the ADMM layers.
"""

import numpy as np
import torch
from torch import Tensor

from unrolled._native.runtime import Array, inline, kernel, zeros
from unrolled._native.simd import LANES, load, splat, store
from unrolled._native.threads import in_parallel, shares
from unrolled._utils.tensors import inner, largest, ratio
from unrolled.core import Outcome
from unrolled.functions import fit_within
from unrolled.problems import Estimate, relative_gap
from unrolled.sparse.kernels.working_set_loops import OVERSHOOT

FEWEST_SAMPLES, MOST_COLUMNS = 16, 4096  # for the whole Gram matrix to pay
_ROUNDS = 4
_MOST_SWEEPS = 500
_CONTINUATION = 0.55
_FLOAT32_GAIN = 1e-6


def descend(A: Tensor, b: Tensor, weight: Tensor, tol: float, max_iterations: int) -> Outcome:
    """Takes float64 and positive weights. One sweep counts as an iteration."""
    columns = A.shape[1]
    lengths = A.norm(dim=0)
    inverse = ratio(torch.ones_like(lengths), lengths)
    unit = (A * inverse).float()
    width = -(-columns // LANES) * LANES
    gram = zeros(columns * width, np.float32).reshape(columns, width)
    gram[:, :columns] = (unit.T @ unit).numpy()

    x, pull = b.new_zeros(len(b), columns), b @ A
    energy = inner(b, b)
    gaps, sweeps = torch.ones_like(weight), np.zeros(len(b), np.int64)
    budget, active = min(max_iterations, _MOST_SWEEPS), np.arange(len(b))
    data = x, pull, energy, weight, gaps, lengths
    arrays = [tensor.numpy() for tensor in data]
    for number in range(_ROUNDS):

        def work(share: tuple[int, int], active: Array = active) -> None:
            scratch = zeros(width, np.float32), zeros(width, np.float32), zeros(columns, np.float64)
            _sweep_samples(active[slice(*share)], gram, *arrays, sweeps, budget, tol, *scratch)

        in_parallel(work, shares(len(active), cycles=budget * columns**2 / 4))
        if number == 0 and x.abs().max() < 1e38:
            x.copy_(x.float())  # costs no digits yet, and a float32 caller then has its answer
        rows = slice(None) if len(active) == len(b) else torch.from_numpy(active)
        residual = torch.addmm(b[rows], x[rows], A.T, alpha=-1)
        pull[rows], energy[rows] = residual @ A, inner(residual, residual)
        gaps[rows] = _gap(x[rows], pull[rows], energy[rows], weight[rows])
        active = active[(gaps.numpy()[active] > tol) & (sweeps[active] < budget)]
        if len(active) == 0:
            break
    return Outcome(Estimate(x, x, pull), gaps, torch.from_numpy(sweeps))


def _gap(x: Tensor, pull: Tensor, energy: Tensor, weight: Tensor) -> Tensor:
    """`Lasso.gap`, from pull = Aᵀ(b − Ax) and energy = ‖b − Ax‖²."""
    scale = fit_within(torch.maximum(largest(pull), -pull.amin(1)), weight)
    penalty = weight * torch.linalg.vector_norm(x, 1, 1)
    aligned = torch.bmm(pull[:, None], x[:, :, None]).flatten()
    gap = (1 - scale).square() * energy / 2 + penalty - scale * aligned
    return relative_gap(gap, energy / 2 + penalty)


@kernel
def _sweep_samples(
    samples: Array,
    gram: Array,
    solutions: Array,
    pulls: Array,
    energies: Array,
    weights: Array,
    gaps: Array,
    lengths: Array,
    sweeps: Array,
    budget: int,
    tol: float,
    pull: Array,
    limit: Array,
    x: Array,
) -> None:
    """Works with unit columns, in units of the weight, so that float32 has range to spare."""
    columns = len(x)
    for n in samples:
        weight, peak = weights[n], 0.0
        for j in range(columns):
            usable = lengths[j] > 0
            limit[j] = 1 / lengths[j] if usable else 1
            pull[j] = pulls[n, j] * limit[j] / weight
            x[j] = solutions[n, j] * lengths[j] / weight
            peak = max(peak, abs(pulls[n, j]) / weight)
        energy = energies[n] / weight / weight
        enough = max(0.9 * tol, _FLOAT32_GAIN * gaps[n])
        # Lowering the weight from where all is zero keeps the support small on the way.
        factor = peak if sweeps[n] == 0 else 1.0
        while sweeps[n] < budget:
            sweeps[n] += 1
            factor = max(1.0, factor * _CONTINUATION)
            for j in range(columns):
                if x[j] == 0 and abs(pull[j]) <= factor * limit[j]:
                    continue
                target, threshold = x[j] + OVERSHOOT * pull[j], OVERSHOOT * factor * limit[j]
                move = target - max(min(target, threshold), -threshold) - x[j]
                x[j] += move
                energy += move * (move - 2 * pull[j])
                row, step = gram[j], splat(pull, move)
                for i in range(0, len(pull), LANES):
                    store(pull, i, load(pull, i) - load(row, i) * step)
            if factor == 1 and sweeps[n] % 2 == 0 and _is_within(enough, x, pull, limit, energy):
                break
        for j in range(columns):
            solutions[n, j] = x[j] * weight / lengths[j] if lengths[j] > 0 else 0


@inline
def _is_within(tol: float, x: Array, pull: Array, limit: Array, energy: float) -> bool:
    peak, penalty, aligned = 1.0, 0.0, 0.0
    for j in range(len(x)):
        if abs(pull[j]) > peak * limit[j]:
            peak = abs(pull[j]) / limit[j]
        penalty += abs(x[j]) * limit[j]
        aligned += x[j] * pull[j]
    gap = (1 - 1 / peak) ** 2 * energy / 2 + penalty - aligned / peak
    return bool(gap <= tol * (energy / 2 + penalty))
