"""Total variation, deconvolution, and problems that describe their noise."""
