"""Fused paths, each held by tests to the plain layers that it replaces.

A kernel compiler loads only with the first kernel that runs.
"""

from unrolled.kernels._dispatch import (
    can_fuse,
    descend_lasso,
    run_network,
    solve_tv,
    solve_tv_signal,
)

__all__ = ["can_fuse", "descend_lasso", "run_network", "solve_tv", "solve_tv_signal"]
