"""What every kernel shares: whether it can run, vector types, threads, and the cache."""
