"""Fused paths, each held by tests to the plain layers that it replaces.

A kernel compiler loads only with the first kernel that runs.
"""

from unrolled.kernels._dispatch import (
    FusedSweeps,
    descend_lasso,
    fused_answer,
    program_solver,
    solve_fused,
    solve_tv,
    solve_tv_signals,
)
from unrolled.kernels._tv_run import TV_CHECKS

__all__ = [
    "TV_CHECKS",
    "FusedSweeps",
    "descend_lasso",
    "fused_answer",
    "program_solver",
    "solve_fused",
    "solve_tv",
    "solve_tv_signals",
]
