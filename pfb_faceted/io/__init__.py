"""Measurement Sets, FITS images and the other files that are read or written."""
