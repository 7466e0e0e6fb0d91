"""Running layers to a tolerance."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unrolled._utils.caches import one_run
from unrolled._utils.tensors import choose, map_tensors
from unrolled.core import Checks, Layer, Network, Outcome, advance, note, require_finite_measure
from unrolled.problems import Estimate, Problem, is_infeasible, is_unbounded

# Before this, the penalty is still finding its value, and a far solution looks like none.
_FIRST_CERTIFICATE = 48


_USUAL_CHECKS = Checks()


def run_to_tolerance(
    problem: Problem,
    method: Layer,
    prefix: Network | None,
    start: Estimate | None,
    tol: float,
    max_iterations: int,
    recompute: bool = False,
    checks: Checks = _USUAL_CHECKS,
    by_gap: bool = True,
) -> Outcome:
    """Each sample's best estimate, once it is solved, proved unsolvable or out of iterations."""
    with one_run():
        pending = [] if prefix is None else list(prefix)[:max_iterations]
        state = (pending[0] if pending else method).start(problem, start)
        batch, device = len(state.estimate.x), state.k.device
        samples = np.arange(batch)  # those still in `problem`
        status = np.full(batch, "stopped", "<U10")
        active, overflowed = np.ones(batch, bool), np.zeros(batch, bool)
        due = np.full(batch, min(checks.first, max_iterations))
        outcome, done = None, 0
        while True:
            until, earlier = int(due[active].min()), state.estimate
            if pending:
                state = advance(pending[: until - done], problem, state, recompute)
                done, pending = min(until, done + len(pending)), pending[until - done :]
                if not pending:
                    state = method.start(problem, state.estimate)
            state, done = advance([method] * (until - done), problem, state, recompute), until

            with torch.no_grad():
                measure_of = problem.gap if problem.has_gap and by_gap else problem.residual
                measure = measure_of(state.estimate)
            latest = Outcome(state.estimate, measure, torch.full((len(due),), done, device=device))
            checked, measured = active & (due == done), measure.detach().cpu().numpy()
            outcome = latest if outcome is None else _record(outcome, latest, samples, checked)
            note(done, samples[checked], measured[checked])

            verdict = np.where(measured <= tol, "solved", "stopped").astype(status.dtype)
            if done >= _FIRST_CERTIFICATE:
                for word, test in (("unbounded", is_unbounded), ("infeasible", is_infeasible)):
                    proved = test(problem, earlier, state.estimate).cpu().numpy()
                    verdict[proved & ~(measured <= tol)] = word
            status[samples[checked]] = verdict[checked]
            overflowed[samples[checked]] = np.isnan(measured[checked])
            if overflowed.all():
                require_finite_measure(measured, done)
            active &= ~(checked & ((verdict != "stopped") | np.isnan(measured)))
            checked &= active
            due[checked] = checks.next(done, measured[checked], tol, max_iterations)
            if done == max_iterations or not active.any():
                outcome.status = status
                return outcome
            if 4 * active.sum() <= 3 * len(active):
                remaining = torch.from_numpy(active.nonzero()[0]).to(device)
                if (smaller := problem.select_samples(remaining)) is not None:
                    problem, state = smaller, map_tensors(partial(_rows, remaining), state)
                    samples, due, active = samples[active], due[active], active[active]


def _record(
    outcome: Outcome, latest: Outcome, numbers: NDArray[Any], is_checked: NDArray[Any]
) -> Outcome:
    samples, checked = (
        torch.from_numpy(x).to(latest.measure.device) for x in (numbers, is_checked)
    )
    better = checked & (latest.measure <= outcome.measure[samples])

    def merge(old: Any, new: Any, taken: Tensor = better) -> Any:
        if old is None or new is None:
            return new
        return old.index_copy(0, samples, choose(taken, new, old[samples]))

    return Outcome(
        Estimate._make(map(merge, outcome.estimate, latest.estimate)),
        merge(outcome.measure, latest.measure),
        merge(outcome.iterations, latest.iterations, checked),
    )


def _rows(samples: Tensor, part: Tensor) -> Tensor:
    return part[samples] if part.ndim else part
