"""FITS images and sky models."""
