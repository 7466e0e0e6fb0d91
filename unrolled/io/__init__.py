"""Matrices and runs in files. Private: the command line is its surface."""
