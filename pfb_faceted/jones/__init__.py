"""The Jones terms between the sky and the correlations, and their chain."""
