"""Helpers for numba kernels and vector instructions."""
