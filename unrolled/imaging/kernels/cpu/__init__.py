"""Kernels in Numba. A `*_loops` module holds compiled loops, and its namesake feeds them."""
