"""Compact components and their fitting."""
