"""Imaging weights, the restoring beam and spectral fits."""
