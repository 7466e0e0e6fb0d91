"""Limits that both the command line's help and the readers need."""

MAX_PIXELS = 100_000_000
"""Over all the pages of one file."""
