"""Coordinate descent in Numba. A `*_loops` module holds compiled loops."""
