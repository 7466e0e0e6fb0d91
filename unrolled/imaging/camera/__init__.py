"""What a real photograph adds to a blur: an inexact kernel, and saturated lights."""
