"""Who owns which tile and band, and the exchanges between owners."""
