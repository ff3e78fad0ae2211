"""The measurement operator, exact and approximate."""
