"""One call from raw data to an image, with a file for each."""
