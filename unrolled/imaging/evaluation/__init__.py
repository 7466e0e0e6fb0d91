"""The experiments of `unrolled evaluate`, and their scores."""
