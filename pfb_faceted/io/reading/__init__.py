"""From the chosen rows to one band's visibilities."""
