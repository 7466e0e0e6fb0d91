"""Anderson's acceleration."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.checks import require_count
from unrolled._utils.tensors import (
    Point,
    choose,
    epsilon,
    full_precision,
    lerp,
    norm,
    ratio,
    root,
    subtract,
)
from unrolled.accelerations._base import Acceleration, BoundStep, State
from unrolled.schedules import Coefficients

_MOST_GROWTH = 2.0  # of the residual, beyond the least so far


class Anderson(Acceleration):
    """Combine the last results so that their residuals cancel (Anderson 1965; Walker and Ni 2011).

    With rⱼ = T(xⱼ) − xⱼ, and the weights a that sum to 1 and minimise ‖Σⱼ aⱼ·rⱼ‖:

        xₖ₊₁ = Σⱼ aⱼ·(xⱼ + relaxation·rⱼ)

    Choose it to reach a fine tolerance in fewer iterations, around any step. Each sample has its
    own weights.

    Args:
        memory: How many earlier results it combines with the newest.
        safeguard: Whether to go back to the plain step, and forget the past, when a combination
            doubles the residual. Leave it off in a network whose step changes from layer to layer.

    Example:
        >>> from unrolled import schedules, steps
        >>> layer = unrolled.Layer(steps.ADMM(), Anderson(), schedules.Schedule(step_size=1.0))
        >>> problem = unrolled.problems.Lasso(torch.eye(2), torch.tensor([[3.0, 2.0]]), weight=1.0)
        >>> unrolled.solve(problem, layer, tol=1e-6).x.round(decimals=2)
        tensor([[2., 1.]])
    """

    def __init__(self, memory: int = 10, safeguard: bool = True) -> None:
        require_count(memory, "memory")
        self.memory, self.safeguard = memory, safeguard

    def remember(self, point: Point) -> tuple[Point, ...]:
        flat = flattened(point)
        past = flat.new_zeros(len(flat), self.memory, flat.shape[1])
        return ((past, past, past[:, :, 0], torch.full_like(flat[:, 0], torch.inf)),)

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        results, residuals, is_kept, least = state.memory[0]
        image, estimate = step.apply(state.current)
        result = flattened(lerp(state.current, image, c.relaxation))
        move = subtract(image, state.current)
        residual = flattened(step.step.coordinates(step.problem, move, c))
        residual = pad(residual, (0, result.shape[1] - residual.shape[1]))
        ahead = combined(result, residual, results, residuals, is_kept)
        newest = torch.ones_like(least)
        if self.safeguard:
            size = norm(residual.detach())
            # A plain step, which had fewer than two results to combine, is always taken.
            failed = ~(size <= _MOST_GROWTH * least) & (is_kept.sum(1) > 1)
            ahead, least = choose(failed, results[:, 0], ahead), size.fmin(least)
            newest, is_kept = newest * ~failed, is_kept * ~failed[:, None]
        pairs = (result, results), (residual, residuals), (newest, is_kept)
        past = [torch.cat([new[:, None], old[:, :-1]], 1) for new, old in pairs]
        current = shaped_as(ahead, image)
        return state.advanced(current, ((*past, least),), state.current, image, estimate)


def combined(
    result: Tensor, residual: Tensor, results: Tensor, residuals: Tensor, is_kept: Tensor
) -> Tensor:
    """The combination of `result` (N, D) and earlier `results` (N, M, D) of least residual."""
    largest = torch.maximum(residual.detach().abs().amax(1), residuals[:, 0].detach().abs().amax(1))
    scale = ratio(torch.ones_like(largest), largest)[:, None]  # keeps the squares in range
    residual = residual * scale
    changes = torch.addcmul(residual[:, None], residuals, scale[:, None], value=-1)
    identity = torch.eye(is_kept.shape[1], dtype=result.dtype, device=result.device)
    with full_precision(result):
        gram, overlap = changes @ changes.mT, (residual[:, None] @ changes.mT)[:, 0]
        factors = ratio(is_kept, root(gram.diagonal(0, 1, 2)))
        system = gram * factors[:, None] * factors[..., None] + epsilon(result) ** 0.6 * identity
        weights = torch.linalg.solve_ex(system, overlap * factors).result * factors
        return result * (1 - weights.sum(1, keepdim=True)) + (weights[:, None] @ results)[:, 0]


def flattened(point: Point) -> Tensor:
    parts = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in point]
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def shaped_as(flat: Tensor, like: Point) -> Point:
    def shaped(part: Tensor, like: Tensor) -> Tensor:
        if like.is_complex():
            return torch.complex(part[:, ::2], part[:, 1::2]).reshape(like.shape)
        return part.reshape(like.shape)

    sizes = [x[0].numel() * (1 + x.is_complex()) for x in like]
    return tuple(map(shaped, flat.split(sizes, 1), like))
