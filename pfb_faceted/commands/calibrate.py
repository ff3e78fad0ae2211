"""`calibrate`: the image and the antennas' gains together."""

from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.calibration import Calibration
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.intervals import in_intervals
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.subcubes import SubcubeDeconvolution
from pfb_faceted.pipeline.upgrade import upgraded_settings
from pfb_faceted.settings import CalibrateSettings


def calibrate(settings: CalibrateSettings, progress: Progress = no_progress) -> Result:
    """Write the outputs of `hypersara`, and the gains as PREFIX.dde."""
    ranks = world()

    def one(own: CalibrateSettings, tell: Progress) -> Result:
        own = upgraded_settings(own)
        run = ImagingRun("calibrate", own, ranks, "fast")
        return SubcubeDeconvolution(run, own, Calibration(run, own)).go(tell)

    with ranks.guard():
        return in_intervals("calibrate", settings, ranks, one, progress)
