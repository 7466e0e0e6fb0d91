"""Learned solvers as native code and as C. Private: `unrolled.compile` is its surface."""

from unrolled.compiled import files as files  # which lets `save` take a solver
