"""Bounds on a solver's work and error, from order statistics (Wilks 1941)."""

import hashlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unrolled._utils.tensors import as_array
from unrolled.compiled.form import SCORES, Array, Form
from unrolled.compiled.rows import RowFunction
from unrolled.compiled.runner import Runner
from unrolled.compiled.settings import MOST_ITERATIONS
from unrolled.errors import ConvergenceWarning, InputError

_EXACT = 1e-9


@dataclass(frozen=True)
class Guarantee:
    """What `Solver.guarantee` finds. With its confidence, each bound holds for its share.

    That is a share of the problems that are drawn as the given ones were, and of no others.

    Args:
        iterations: The most that such a problem needs. It is infinite if too many were not solved.
        error: The most that ‖x − x*‖/‖x*‖ is.
        violation: The most by which x misses a constraint, in the problem's own units.
        share: Of the problems.
        confidence: The chance that a bound found in this way holds.
    """

    iterations: float
    error: float
    violation: float
    share: float
    confidence: float

    def __str__(self) -> str:
        return (
            f"With {100 * self.confidence:g}% confidence, {100 * self.share:g}% of problems "
            f"drawn as these were need at most {self.iterations} iterations. The same holds for "
            f"an error of {self.error:.2g}, and for a violation of {self.violation:.2g}."
        )


def rank_of_bound(count: int, share: float, confidence: float) -> int:
    """The least k for which the k-th smallest of `count` draws bounds that share so surely."""
    from scipy.stats import binom

    for name, value in (("share", share), ("confidence", confidence)):
        if not (isinstance(value, int | float) and 0 < value < 1):
            raise InputError(f"{name} must lie between 0 and 1, not {value!r}")
    needed = math.ceil(math.log1p(-confidence) / math.log(share) - 1e-9)
    if count < needed:
        raise InputError(
            f"a share of {share:g} with a confidence of {confidence:g} needs {needed} problems, "
            f"and these are {count}"
        )
    return min(int(binom.ppf(confidence, count, share)) + 1, count)


def fingerprints(form: Form) -> Array:
    """One number for each sample, which its precision does not change."""
    fields = form.fields()
    names = ["q", "lower", "upper", "slopes", *(x for x in "PA" if len(fields[x]) > 1)]
    rows = np.hstack([as_array(fields[x].expand(form.samples, -1).float() + 0.0) for x in names])
    rows = (np.ascontiguousarray(rows).view(np.int32) + 128) >> 8
    digests = b"".join(hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in rows)
    return np.frombuffer(digests, np.int64).copy()


@torch.no_grad()
def guarantee_of(
    solve: Callable[[], Any],
    exactly: Runner,
    form: Form,
    seen: Array,
    share: float,
    confidence: float,
) -> Guarantee:
    """`solve` gives the solver's answer to the form,, and `exactly` runs on to any tolerance."""
    rank, own = rank_of_bound(form.samples, share, confidence), fingerprints(form)
    if count := np.isin(own, seen).sum():
        raise InputError(f"the solver was trained on {count} of these problems; draw new ones")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        answer, exact = solve(), exactly(form, None, _EXACT, MOST_ITERATIONS)[0]
    n = form.A.shape[1]
    x, wanted = answer.x.flatten(1).to(exact), exact[:, :n]
    errors = ((x - wanted).norm(dim=1) / wanted.norm(dim=1)).where((x != wanted).any(1), 0)
    rows = form.A.times(x)
    measured = (
        answer.iterations.double().where(answer.converged | answer.call.is_fixed, torch.inf),
        errors.where(exact[:, -SCORES] <= 1e3 * _EXACT, torch.inf),
        (rows - RowFunction(form).project(rows)).abs().amax(1),
    )
    most, error, violation = (
        each.nan_to_num(torch.inf, torch.inf).kthvalue(rank).values.item() for each in measured
    )
    return Guarantee(int(most) if most < math.inf else most, error, violation, share, confidence)
