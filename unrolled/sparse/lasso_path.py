"""`lasso_path`."""

from dataclasses import replace
from typing import Any

import torch

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.arguments import ArrayLike, as_tensor
from unrolled._utils.checks import require_count, require_finite
from unrolled.core import Watch, on_part
from unrolled.errors import InputError
from unrolled.solver import Solution, require_options
from unrolled.sparse.lasso import as_solution, solve_lasso
from unrolled.sparse.regression import Regression

_ROUNDING = 1e-14


@in_full_precision
@torch.no_grad()
def lasso_path(
    A: Any,
    b: ArrayLike,
    weights: ArrayLike | list[float] | None = None,
    *,
    count: int = 100,
    least_share: float = 0.01,
    feature_weights: ArrayLike | list[float] | None = None,
    fit_intercept: bool = False,
    positive: bool = False,
    tol: float = 1e-4,
    max_iterations: int = 20_000,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve the lasso at many weights, each from the answer at the next larger one.

        minimise ½‖Ax + intercept − b‖² + weightsₖ·Σⱼ feature_weightsⱼ·|xⱼ|,  for each k

    Choose it to pick a weight, as by cross-validation. It records no gradient.

    Args:
        A: The matrix, in any form that `lasso` takes.
        b: One right-hand side, (m,) or (m, 1).
        weights: Positive, in any order. By default they fall geometrically from the least weight at
            which x is zero.
        count: The number of default weights.
        least_share: The last default weight, as a share of the first.
        feature_weights: As in `lasso`.
        fit_intercept: As in `lasso`.
        positive: As in `lasso`.
        tol: The gap to reach at every weight.
        max_iterations: The most for one weight.
        history: As in `solve`.
        progress: As in `solve`.

    Returns:
        A `Solution` with a row of `x` and a gap for each of its `weights`.

    Example:
        >>> path = lasso_path(torch.eye(2), torch.tensor([4.0, 2.0]), count=3, least_share=0.25)
        >>> path.weights.tolist(), path.x.tolist()
        ([4.0, 2.0, 1.0], [[0.0, 0.0], [2.0, 0.0], [3.0, 1.0]])
    """
    require_options(tol, max_iterations, "unrolled")
    given = Regression(A, b, feature_weights, fit_intercept)
    design, data = given.design, given.design.projected(given.b)
    if data.norm() <= _ROUNDING * given.b.norm():  # the intercept leaves nothing else of b
        data = data * 0
    if given.samples:
        raise InputError(f"a path takes one right-hand side, not {len(data)}")
    if positive and (data.is_complex() or len(given.unpenalised)):
        raise InputError("positive=True needs real data, and no weight of zero")
    if weights is None:
        require_count(count, "count")
        if not 0 < least_share <= 1:
            raise InputError(f"least_share must be in (0, 1], not {least_share!r}")
        pull = design.pull(data[0])
        require_finite(pull, "A")
        largest = (pull.relu() if positive else pull.abs()).max().item() or 1.0
        weights = largest * least_share ** torch.linspace(0, 1, count, dtype=torch.float64)
    chosen = as_tensor(weights, "weights").to(data.device, torch.float64).reshape(-1)
    if not (len(chosen) and ((chosen > 0) & chosen.isfinite()).all()):
        raise InputError("weights must be one or more positive numbers")

    falling, order = chosen.sort(descending=True)
    inner_tol, back = tol if given.dtype == data.dtype else 0.9 * tol, order.argsort()
    with Watch(chosen.shape, tol, history, progress) as watch, on_part(order.cpu().numpy()):
        found = solve_lasso(
            design, data, falling, positive, None, inner_tol, max_iterations, "unrolled", True
        )
    assert found.estimate.y is not None
    parts = found.estimate.y, found.measure, found.iterations
    x, gap, iterations = parts if torch.equal(falling, chosen) else (part[back] for part in parts)
    path = as_solution(given, x, gap, iterations, chosen, chosen.shape, tol)
    return replace(path, weights=chosen, history=watch.history)
