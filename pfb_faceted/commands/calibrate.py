"""`calibrate`: the image and the antennas' gains together."""

from pfb_faceted.commands.hypersara import deconvolve
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.settings import CalibrateSettings


def calibrate(settings: CalibrateSettings, progress: Progress = no_progress) -> Result:
    """Write the outputs of `hypersara`, and the gains as PREFIX.dde."""
    return deconvolve("calibrate", settings, world(), progress)
