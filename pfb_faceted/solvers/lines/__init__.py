"""Line cubes: MUFFIN only where there is a line, in runs of channels, beside a continuum."""
