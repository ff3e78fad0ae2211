"""A run whose outputs are images."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pfb_faceted.geometry import ARCSEC
from pfb_faceted.operators.weighting import Weighting
from pfb_faceted.samples import Samples
from pfb_faceted.solvers.problem import BandResult
from pfb_faceted.team import Team
from pfb_faceted.workers.accounts import SUMMARY
from pfb_faceted.workers.band_images import grid_band
from pfb_faceted.workers.products import (
    ALL_KINDS,
    DIRTY_KINDS,
    Products,
    describe_beam,
    image_suffixes,
)
from pfb_faceted.workers.result import Result
from pfb_faceted.workers.run import Run
from pfb_faceted.workers.settings import Deconvolving, DirtySettings

GAINS = ".dde"


class ImagingRun(Run):
    def __init__(self, command: str, settings: DirtySettings, world: Team, task: str) -> None:
        self.command = command
        self.kinds: tuple[str, ...] = DIRTY_KINDS if task == "image" else ALL_KINDS
        if settings.beam:
            self.kinds += ("beam",) if task == "image" else ("beam", "image-pb")
        self._beam_cut = settings.beam_cut
        taper = settings.taper * ARCSEC if settings.taper else None
        self.weighting = Weighting(settings.weighting, settings.robustness, taper)
        self._has_mds = isinstance(settings, Deconvolving) and settings.mds
        super().__init__(settings, world, task, self._suffixes)

    def _suffixes(self, nband: int) -> list[str]:
        stores = [".mds"] * self._has_mds + [GAINS] * (self.command == "calibrate")
        return [*image_suffixes(nband, self.kinds), *stores, SUMMARY]

    @contextmanager
    def imaging(self) -> Iterator[Products]:
        """Yield the images' writer; the files appear when the block succeeds."""
        with self.writing():
            yield Products(self.plan, self.outputs, self.kinds, self.world, self._beam_cut)

    def add_band(
        self, products: Products, band: int, samples: Samples, fit: BandResult | None, nthreads: int
    ) -> None:
        """Image one band with its crew; threads may add different bands at once."""
        if samples.count:
            images = grid_band(self.plan.grid, samples, fit, self.weighting, nthreads)
            if samples.crew.leads:
                products.add(band, images)

    def finish(self, products: Products, facts: Callable[[], dict[str, Any]] = dict) -> Result:
        """Write the last images and then the summary, which gains `facts()`."""
        with self.timing("imaging"):
            beam = products.finish()
        if self._has_mds and self.world.leads:
            from pfb_faceted.io.fits_series import find_planes
            from pfb_faceted.io.mds import write_mds

            planes = find_planes(str(self.outputs.staged("-cube-model.fits")), "model")
            write_mds(self.outputs.staged(".mds"), self.plan.frame, planes)
        bands = [products.describe(band) for band in range(len(self.plan.bands))]
        summary = facts() | self.describe() | {"beam": describe_beam(beam), "bands": bands}
        return self.accounts.close(self.command, summary, self.outputs, self.load.memory)
