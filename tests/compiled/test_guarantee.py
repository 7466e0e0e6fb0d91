import math

import numpy as np
import pytest
import torch
from families import program

import unrolled
from unrolled.compiled.guarantee import rank_of_bound
from unrolled.errors import InputError


@pytest.mark.parametrize(
    ("count", "share", "confidence"), [(459, 0.99, 0.99), (200, 0.9, 0.8), (50, 0.5, 0.95)]
)
def test_the_bound_covers_as_often_as_it_says_and_no_lower_one_would(count, share, confidence):
    draws = np.sort(np.random.default_rng(0).random((20_000, count)))
    rank = rank_of_bound(count, share, confidence)
    covered, lower = ((draws[:, k - 1] >= share).mean() for k in (rank, rank - 1))
    assert covered > confidence - 0.005 and lower < confidence + 0.005


def test_it_holds_on_fresh_problems():
    network = unrolled.unroll(unrolled.algorithms.relaxed_admm(), 8, learn=False)
    exact, fixed = (
        unrolled.compile(program().problem, *x, learn=False, **y)
        for x, y in (((), {}), ((network,), {"tol": None}))
    )
    fresh, holds = program(4000, 99).problem, []
    counts, x, best = exact(fresh).iterations, fixed(fresh).x, exact(fresh).x
    errors, rows = (x - best).norm(dim=1) / best.norm(dim=1), fresh.A(x)
    violations = (rows - fresh.g.project(rows)).abs().amax(1)
    for seed in range(1, 21):
        first, second = (
            each.guarantee(program(60, seed).problem, 0.9, 0.9) for each in (exact, fixed)
        )
        assert first.error < 1e-8 and second.iterations == 8
        shares = counts <= first.iterations, errors <= second.error, violations <= second.violation
        holds.append([each.double().mean().item() for each in shares])
    assert ((np.array(holds) >= 0.9).mean(0) >= 0.75).all() and (
        np.median(holds, 0)[1:] < 0.99
    ).all()
    assert "90% of problems drawn as these were need at most 8 iterations" in str(second)


def test_it_refuses_too_few_problems_and_those_that_it_was_trained_on(tmp_path):
    seen = program(500).problem
    unrolled.save(unrolled.compile(seen, learn=False), tmp_path / "a")
    solver = unrolled.load(tmp_path / "a")
    with pytest.raises(InputError, match="needs 459 problems, and these are 458"):
        solver.guarantee(program(458, 1).problem)
    with pytest.raises(InputError, match="trained on 470 of these"):
        solver.guarantee(seen.select_samples(torch.arange(470).flip(0)))
    with pytest.raises(InputError, match="share must lie between"):
        solver.guarantee(seen, share=1)


def test_problems_with_no_solution_count_against_it():
    problem = program(60, 1).problem
    problem.g.lower[:20, -1], problem.g.upper[:20, -1] = 1e3, 1e4
    found = unrolled.compile(program().problem, learn=False).guarantee(problem, 0.9, 0.9)
    assert found.iterations == found.error == math.inf
