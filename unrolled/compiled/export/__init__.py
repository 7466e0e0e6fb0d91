"""A solver as plain C. The folder `c` holds its source, a section to a file."""
