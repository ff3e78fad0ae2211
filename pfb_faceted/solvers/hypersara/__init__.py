"""The published solver (Algorithm 1) and the major-cycle solver."""
