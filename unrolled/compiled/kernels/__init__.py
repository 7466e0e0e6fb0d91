"""The runtime that executes plans, in Numba. It knows arrays, and nothing of problems or layers."""
