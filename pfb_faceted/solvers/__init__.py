"""The primal-dual loop and the two schemes that drive it."""
