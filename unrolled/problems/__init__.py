"""What is to be solved: objective, residual and duality gap."""

from unrolled.problems._base import Estimate, Problem
from unrolled.problems._constrained import Constrained
from unrolled.problems._finite_sum import FiniteSum
from unrolled.problems._inclusions import Inclusion, SumInclusion
from unrolled.problems._sparse import BasisPursuit, Lasso
from unrolled.problems._total_variation import TVDenoising, TVRestoration

__all__ = [
    "BasisPursuit",
    "Constrained",
    "Estimate",
    "FiniteSum",
    "Inclusion",
    "Lasso",
    "Problem",
    "SumInclusion",
    "TVDenoising",
    "TVRestoration",
]
