"""`muffin` on a line cube: the continuum first, then the line in runs of bands."""
