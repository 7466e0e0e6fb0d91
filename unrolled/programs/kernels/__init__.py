"""Solvers of quadratic programs in Numba."""
