"""One file per term of the objective, each owning its dual variable."""
