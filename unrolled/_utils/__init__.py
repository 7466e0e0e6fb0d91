"""Small helpers that know nothing of optimisation. Each module is imported by its name."""
