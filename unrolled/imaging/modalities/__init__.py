"""One class for each kind of measurement."""
