"""Points and Gaussians, in the image and outside it: their search, fit and errors."""
