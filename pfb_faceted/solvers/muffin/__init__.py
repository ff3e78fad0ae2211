"""MUFFIN, with its own objective, splittings and terms."""
