"""Linear maps in the image plane: arrays in, arrays out."""
