"""A run whose outputs are images."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import ARCSEC
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam
from pfb_faceted.operators.restoration.weight_grid import WeightGrid
from pfb_faceted.operators.restoration.weighting import Weighting
from pfb_faceted.pipeline.band_images import grid_band, residual_of
from pfb_faceted.pipeline.earlier_run import image_kinds, run_suffixes, superseded_by
from pfb_faceted.pipeline.image_writer import ImageWriter, describe_beam
from pfb_faceted.pipeline.result import Result
from pfb_faceted.pipeline.run import Run
from pfb_faceted.pipeline.smooth_model import SmoothModel
from pfb_faceted.pipeline.suspects import Suspects, tell_of_suspects
from pfb_faceted.pipeline.wsclean_weights import weight_grids
from pfb_faceted.settings import Deconvolving, DirtySettings, SaraSettings
from pfb_faceted.settings.command_line import command_text
from pfb_faceted.solvers.problem import BandResult

log = logging.getLogger(__name__)


class ImagingRun(Run):
    """A `Run` that writes FITS images.

    Args:
        command: the name of the subcommand.
        task: as for `Run`; "image" makes no model, residual or restored image.
        history: the command line for the images' headers, if not that of the settings.

    Attributes:
        kinds: the kinds of image to write, such as "dirty" and "psf".
        weighting: the imaging weights' scheme, robustness and taper.
        pol: the Stokes parameters to write.
        plans, writers: those of each. The writers exist within `imaging`.
        smooth_models: likewise, if the model's spectra are to be fitted.
    """

    def __init__(
        self,
        command: str,
        settings: DirtySettings,
        world: Communicator,
        task: str,
        history: str | None = None,
    ) -> None:
        self.command = command
        self.pol = settings.pol
        self.kinds = image_kinds(command, has_beam=bool(settings.beam))
        self._imaging = settings
        taper = settings.taper * ARCSEC if settings.taper else None
        self.weighting = Weighting(settings.weighting, settings.robustness, taper)
        self._has_mds = isinstance(settings, Deconvolving) and settings.mds
        super().__init__(
            settings, world, task, lambda nband: run_suffixes(command, nband, asdict(settings))
        )
        self.outputs.superseded = superseded_by(self.outputs, settings)
        source = self.plan.data_source
        history = history or command_text(command, settings)
        source.coordinates = replace(
            source.coordinates, history=history, has_signed_ra=settings.like_wsclean
        )
        self._weight_grids: dict[int, WeightGrid] = {}
        self.plans = {stokes: self.plan.in_stokes(stokes) for stokes in self.pol}
        if settings.like_wsclean:
            with self.timing("planning"):
                own = list(self.band_comms)
                self._weight_grids = weight_grids(settings, self.plans[self.pol[0]], own, world)
        self.writers: dict[str, ImageWriter] = {}
        self.smooth_models: dict[str, SmoothModel] = {}
        if isinstance(settings, SaraSettings) and settings.spectral_terms and len(source.bands) > 1:
            self.smooth_models = {stokes: SmoothModel(self.plan, settings) for stokes in self.pol}
        self._suspects = {
            stokes: Suspects(plan.data_source, stokes) for stokes, plan in self.plans.items()
        }

    @contextmanager
    def imaging(self) -> Iterator[ImageWriter]:
        """Yield the first parameter's writer; the files appear when the block succeeds."""
        with self.writing():
            for stokes, plan in self.plans.items():
                self.writers[stokes] = ImageWriter(
                    plan, self.outputs, self.kinds, self.world, self._imaging, stokes
                )
            if self.pol != "I" and "beam" in self.kinds:
                log.warning(
                    "The primary beam is that of Stokes I, so leakage off the axis is not"
                    " corrected; distrust weak polarisation far from the pointing."
                )
            yield self.writers[self.pol[0]]

    def add_band(
        self,
        writer: ImageWriter,
        band: int,
        visibilities: Visibilities,
        fit: BandResult | None,
        nthreads: int,
        *,
        lacks_sky: bool = False,
    ) -> None:
        """Image one band, and write it from the root rank of its band communicator.

        All ranks of that communicator must call this. Threads may add different bands at once.
        Without a `fit`, there is no model or residual. One that `lacks_sky` blames no data.
        """
        if not visibilities.count:
            return
        if fit:
            residual = residual_of(self.plan.grid, visibilities, fit, nthreads)
            if not lacks_sky:
                self._suspects[writer.stokes].add(band, visibilities, fit, residual)
            fit = replace(fit, residual=residual)
        if fit and (smooth := self.smooth_models.get(writer.stokes)):
            smooth.hold(band, visibilities, fit, self._weight_grids[band])
        else:
            self._write_band(writer, band, visibilities, fit, nthreads)

    def _write_band(
        self,
        writer: ImageWriter,
        band: int,
        visibilities: Visibilities,
        fit: BandResult | None,
        nthreads: int,
    ) -> None:
        weighting = replace(self.weighting, cells=self._weight_grids.get(band))
        images = grid_band(self.plan.grid, visibilities, fit, weighting, nthreads)
        if visibilities.band_comm.is_root:
            writer.add(band, images)

    def _write_smooth_models(self) -> None:
        nthreads = self.threads.each_of(1)
        for stokes, smooth in self.smooth_models.items():
            smooth.fit(self.world)
            self.writers[stokes].model_without_data = smooth.planes
            for band, visibilities, fit in smooth.bands(nthreads):
                self._write_band(self.writers[stokes], band, visibilities, fit, nthreads)
                self.storage.release()

    def finish(self, writer: ImageWriter, facts: Callable[[], dict[str, Any]] = dict) -> Result:
        """Write the last images and then the summary, which gains `facts()`."""
        with self.timing("imaging"):
            self._write_smooth_models()
            beams = {stokes: each.finish() for stokes, each in self.writers.items()}
        if self._has_mds and self.world.is_root:
            from pfb_faceted.io.images.mds import write_mds
            from pfb_faceted.io.images.plane_search import find_planes

            planes = find_planes(str(self.outputs.staged("-cube-model.fits")), "model")
            write_mds(self.outputs.staged(".mds"), self.plan.coordinates, planes)
        described = {stokes: self._describe(stokes, beam) for stokes, beam in beams.items()}
        if "model" in self.kinds:
            for stokes, found in tell_of_suspects(self._suspects.values(), self.world).items():
                described[stokes]["suspects"] = found
        summary = facts() | self.describe() | described[writer.stokes]
        if self.pol != "I":
            summary["stokes"] = described
        return self.close(self.command, summary)

    def _describe(self, stokes: str, beam: RestoringBeam) -> dict[str, Any]:
        bands = [self.writers[stokes].describe(band) for band in range(len(self.plan.bands))]
        image = self.writers[stokes].describe_image()
        return {"beam": describe_beam(beam), "bands": bands, "image": image}
