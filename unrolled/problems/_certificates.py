"""Evidence from the iterates that a problem has no solution (Banjac et al. 2019).

The multiplier of an infeasible problem drifts along a direction that separates the two domains,
and the x of an unbounded one along a ray of descent. A prox with no step projects onto a domain,
so both can be tested on any function.
"""

from contextlib import suppress

import torch
from torch import Tensor

from unrolled._utils.tensors import as_array, as_real, epsilon, inner, norm, ratio, times
from unrolled.errors import NotApplicableError
from unrolled.functions import AffineSet, Function, on_host
from unrolled.operators import Dense, Identity, Sparse
from unrolled.problems._base import Estimate, Problem
from unrolled.problems._constrained import Constrained, View
from unrolled.problems._equilibration import equilibrated
from unrolled.problems._farkas import is_contradiction
from unrolled.problems._finite_sum import Agreement, FiniteSum, Terms

_BEYOND = 1e3
_FAR = 1e12  # times the iterate's size: no bound that is met beyond it counts


@torch.no_grad()
def is_infeasible(problem: Problem, earlier: Estimate, later: Estimate) -> Tensor:
    """Whether no point within 1/`_accuracy` times the iterate's size can meet the constraint.

    Where a matrix takes a free x into a set, it must be no point at all.
    """
    found = later.x.new_zeros(len(later.x), dtype=torch.bool)
    if not isinstance(problem, Constrained | FiniteSum):
        return found
    if isinstance(problem, Constrained):
        found = found | _contradicts_itself(problem.f, later.x)
        found = found | (later.y is not None and _contradicts_itself(problem.g, later.y))
        if problem.g.finite and isinstance(problem.B, Identity):
            return found
    given = earlier, later
    posed, earlier, later = _in_two_blocks(problem, earlier, later)
    x, y, z = posed.complete(later)
    direction = _unit(z - posed.complete(earlier)[2])
    size = norm(posed.A(x), posed.B(y), posed.left(x))
    slack, nearest = torch.zeros_like(size), []
    for function, operator, at, sign in ((posed.f, posed.A, x, -1), (posed.g, posed.B, y, 1)):
        at, gain = _projected(function, at), as_real(operator.norm(at), at)
        reach = norm(at) + ratio(size, gain)
        step = 10 * ratio(reach, gain)
        nearest.append(_projected(function, at + times(sign * step, operator.adjoint(direction))))
        # That is how far the direction is from a normal of the domain there.
        slack = slack + ratio(norm(nearest[-1] - at), step) * reach / _accuracy(x)
    margin = inner(direction, posed.left(nearest[0]) - posed.B(nearest[1]))
    is_likely = (margin > slack + _accuracy(x) * size) & (size > 0)
    if isinstance(problem, Constrained) and is_likely.any():
        is_likely = _confirmed(problem, is_likely, *given)
    return found | is_likely


def _confirmed(
    problem: Constrained, is_likely: Tensor, earlier: Estimate, later: Estimate
) -> Tensor:
    import scipy.sparse

    A, (_, y, z) = problem.A, problem.complete(later)
    is_free = problem.f.finite and isinstance(problem.B, Identity)
    if not (is_free and isinstance(A, Dense | Sparse)) or z.ndim != 2 or z.is_complex():
        return is_likely
    beyond = y + times(
        _BEYOND * norm(y, problem.left(later.x)), _unit(z - problem.complete(earlier)[2])
    )
    nearest = _projected(problem.g, beyond)
    normals, points = (
        as_array(x) for x in (beyond - nearest, nearest + (0 if problem.c is None else problem.c))
    )
    confirmed, is_single = as_array(is_likely).copy(), z.dtype == torch.float32
    for s in confirmed.nonzero()[0].tolist():
        matrix = scipy.sparse.csr_array(
            on_host(A.matrix[s % len(A.matrix)] if A.matrix.ndim == 3 else A.matrix)
        )
        confirmed[s] = is_contradiction(matrix, normals[s], points[s], is_single)
    return torch.from_numpy(confirmed).to(z.device)


@torch.no_grad()
def is_unbounded(problem: Problem, earlier: Estimate, later: Estimate) -> Tensor:
    """Whether the last move lies along a feasible ray on which the objective falls steadily."""
    found = later.x.new_zeros(len(later.x), dtype=torch.bool)
    if not isinstance(problem, Constrained | FiniteSum) or problem.has_gap:
        return found
    posed, earlier, later = _in_two_blocks(problem, earlier, later)
    (x, y, _), (old_x, old_y, _) = posed.complete(later), posed.complete(earlier)
    if isinstance(posed.B, Identity):  # the iterate's own y lags behind its x
        y, old_y = (_projected(posed.g, posed.left(at)) for at in (x, old_x))
    move_x, move_y, accuracy = x - old_x, y - old_y, _accuracy(x)
    size = norm(move_x) * posed.A.norm(x) + norm(move_y) * posed.B.norm(y)
    holds = norm(posed.A(move_x) - posed.B(move_y)) <= accuracy * size
    holds &= norm(posed.left(x) - posed.B(y)) <= accuracy * size
    blocks = (posed.f, x, move_x), (posed.g, y, move_y)
    travel = norm(move_x, move_y)
    for function, at, move in blocks:
        beyond = at + _FAR * move
        holds &= norm((_projected(function, beyond) - beyond) / _FAR) <= accuracy * travel

    def objective(length: float) -> Tensor:
        return torch.stack([f(_projected(f, at + length * move)) for f, at, move in blocks]).sum(0)

    with suppress(NotApplicableError):  # a function may lack its value
        here, length = objective(0.0), 1 / accuracy
        near, far = objective(1.0) - here, (objective(length) - here) / length
        return holds & (near < -accuracy * here.abs()) & (far < near / 2)
    return found


def _contradicts_itself(function: Function, x: Tensor) -> Tensor | bool:
    if not isinstance(function, AffineSet):
        return False
    A, x = function.operator, function.project(x)
    misfit, gain = A(x) - function.target, A.norm(x)
    is_least = norm(A.adjoint(misfit)) <= _accuracy(x) * gain * norm(misfit)
    return is_least & (norm(misfit) > _accuracy(x) * (gain * norm(x) + norm(function.target)))


def _in_two_blocks(
    problem: Constrained | FiniteSum, earlier: Estimate, later: Estimate
) -> tuple[Constrained, Estimate, Estimate]:
    if isinstance(problem, Constrained):
        even = equilibrated(problem)
        if even is None:
            return problem, earlier, later
        return even.problem, even.entered(earlier), even.entered(later)

    def copied(estimate: Estimate) -> Estimate:
        x = estimate.x[:, None].repeat_interleave(len(problem.functions), 1)
        return Estimate(x, x, estimate.multiplier)

    copies = View(Agreement(), Terms(problem.functions), copied(problem.start))
    return copies, copied(earlier), copied(later)


def _projected(function: Function, x: Tensor) -> Tensor:
    if function.finite:
        return x
    return function.prox(x, x.real.new_full((len(x),), torch.finfo(x.dtype).tiny ** 0.5))


def _unit(x: Tensor) -> Tensor:
    size = norm(x)
    return times(ratio(torch.ones_like(size), size), x)


def _accuracy(like: Tensor) -> float:
    return epsilon(like) ** 0.4
