"""Primary beams, gain tables and uvw tracks."""
