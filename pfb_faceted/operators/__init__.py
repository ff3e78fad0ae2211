"""Linear operators and weights: arrays in, arrays out."""
