"""A solver's method as batched PyTorch, for tensors on a GPU. Each check waits for the device."""

import torch
from torch import Tensor

from unrolled.compiled.form import MOST_DENSE, SCORES, Form
from unrolled.compiled.measure import error_of, first_penalties, weights_of
from unrolled.compiled.networks import run_layers
from unrolled.compiled.rows import RowFunction
from unrolled.compiled.settings import (
    ActiveSet,
    Layers,
    Method,
    SplittingSettings,
    proximal_weights,
)

Start = tuple[Tensor, Tensor] | None
_MOST_ITERATIONS, _MOST_VALUES = 2000, 2**27
_BETWEEN_CHECKS, _MOST_ROUNDS = 25, 30


@torch.no_grad()
def run_batched(
    form: Form, layers: Layers | None, method: Method | None, start: Start, tol: float, most: int
) -> Tensor:
    """Rows of x, z and the scores, as a kernel gives them."""
    (m, n), done = form.A.shape, 0
    out = form.q.new_zeros(form.samples, n + m + SCORES)
    out[:, n + m] = torch.inf
    if n > MOST_DENSE:  # it is left to the sparse factors, on the host
        return out
    layers = layers or getattr(method, "guess", None)
    if layers is not None and (start is None or method is None):
        x, y, z = run_layers(form, layers, start)
        x, done = form.A.transposed().times(y) if form.answers_with_y else x, len(layers.penalties)
        start, out = (x, z), scored(form, x, z, done)
    if method is None or done >= most:
        return out
    x, z = start or (out[:, :n], out[:, n : n + m])
    if isinstance(method, ActiveSet) and form.is_boxed and form.samples * m * m <= _MOST_VALUES:
        found = _by_rounds(form, z, method.rounds.later_share, min(_MOST_ROUNDS, most - done))
        if found is not None:
            return scored(form, found[0], found[1], done + found[2])
    splitting = (
        method
        if isinstance(method, SplittingSettings)
        else SplittingSettings(first_penalties(form))
    )
    x, z, counts = _by_splitting(form, splitting, x, z, tol, min(_MOST_ITERATIONS, most - done))
    return scored(form, x, z, done + counts, torch.from_numpy(splitting.penalties).to(x))


def scored(
    form: Form, x: Tensor, z: Tensor, iterations: Tensor | int, rho: Tensor | None = None
) -> Tensor:
    rho = torch.from_numpy(first_penalties(form)).to(x) if rho is None else rho
    g, w = RowFunction(form), form.A.times(x) + z / rho
    y = g.prox(w, 1 / rho[None])
    error, value = error_of(form, weights_of(form), x, y, rho * (w - y))
    scores = torch.stack(
        [error, value + g(y), iterations + 0 * value.nan_to_num(0, 0, 0), 0 * value], 1
    )
    return torch.cat([x, z, scores], 1)


def _by_rounds(
    form: Form, z: Tensor, share: float, most: int
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The bold rounds of the active-set method. None if P is singular."""
    factor, failed = torch.linalg.cholesky_ex(form.P.dense())
    if failed.any():
        return None
    A, inverse = form.A.dense(), torch.cholesky_inverse(factor)
    free_x, response = -(form.q[:, None] @ inverse)[:, 0], A @ inverse
    free, H = form.A.times(free_x), response @ A.mT
    diagonal = H.diagonal(0, 1, 2)
    rank, is_equation = diagonal.rsqrt().where(diagonal > 0, 0), form.lower == form.upper
    sides, counts = z.sign().nan_to_num(0), z.new_zeros(len(z))
    for _ in range(most):
        bounds = torch.where(sides > 0, form.upper, form.lower)
        held = (sides != 0) & bounds.isfinite() & (rank > 0)
        system = (
            H * held[:, None] * held[..., None]
            + torch.where(held, 1e-13 * diagonal, 1).diag_embed()
        )
        z = torch.linalg.solve_ex(system, (free - bounds).where(held, 0)).result
        v = free - (z[:, None] @ H)[:, 0]
        excess = (
            (torch.maximum(v - form.upper, form.lower - v) * rank).where(~held, 0).nan_to_num(0)
        )
        slack = 1e-11 * (free * rank).abs().amax(1, keepdim=True)
        enters = excess > torch.maximum(share * excess.amax(1, keepdim=True), slack)
        stays = held & ((z * sides > 0) | is_equation)
        is_moving = (enters | (held & ~stays)).any(1)
        sides, counts = (
            torch.where(enters, (v - form.upper).sign(), sides * stays),
            counts + is_moving,
        )
        if not is_moving.any():
            break
    return free_x - (z[:, None] @ response)[:, 0], z, counts.clamp(min=1)


def _by_splitting(
    form: Form, s: SplittingSettings, x: Tensor, z: Tensor, tol: float, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    rho, shift = (
        torch.from_numpy(each).to(x) for each in (s.penalties, proximal_weights(form, s.penalties))
    )
    A, g, weights = form.A.dense().squeeze(0), RowFunction(form), weights_of(form)
    inverse = torch.linalg.inv_ex(
        form.P.dense().squeeze(0) + (A.mT * rho) @ A + shift.diag()
    ).inverse

    def times(rows: Tensor, matrix: Tensor) -> Tensor:
        return rows @ matrix if matrix.ndim == 2 else (rows[:, None] @ matrix)[:, 0]

    w, is_open, counts = (
        times(x, A.mT) + z / rho,
        x.new_ones(len(x), dtype=torch.bool),
        x.new_zeros(len(x)),
    )
    y, kept = g.prox(w, 1 / rho[None]), torch.cat([x, z], 1)
    for count in range(1, most + 1):
        x = times(shift * x - form.q + times(rho * (2 * y - w), A), inverse)
        w = w + s.relaxation * (times(x, A.mT) - y)
        y = g.prox(w, 1 / rho[None])
        if count % _BETWEEN_CHECKS == 0 or count == most:
            answer, z = times(y, A) if form.answers_with_y else x, rho * (w - y)
            kept, counts = (
                torch.cat([answer, z], 1).where(is_open[:, None], kept),
                counts.where(~is_open, count),
            )
            if not (
                is_open := is_open & (error_of(form, weights, answer, y, z)[0] > tol / 2)
            ).any():
                break
    return kept[:, : x.shape[1]], kept[:, x.shape[1] :], counts
