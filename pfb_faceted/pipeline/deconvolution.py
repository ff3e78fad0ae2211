"""What the deconvolving commands share: checkpoints, signals, and the order of their steps."""

import logging
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.core.errors import OptionError, StoppedError
from pfb_faceted.io.images.source_list import SOURCE_LIST
from pfb_faceted.pipeline.driver import Digest, Driver, MustStop
from pfb_faceted.pipeline.earlier_run import finished_summary
from pfb_faceted.pipeline.endings import Endings
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.result import Progress, Result
from pfb_faceted.pipeline.resuming import identity_of
from pfb_faceted.pipeline.start_and_mask import start_and_mask_of
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.report.text import duration
from pfb_faceted.settings import Deconvolving, Directional, PredictSettings, Selecting
from pfb_faceted.settings.command_line import command_line
from pfb_faceted.solvers.problem import BandResult, Problem

if TYPE_CHECKING:
    from pfb_faceted.pipeline.prediction import Prediction

log = logging.getLogger(__name__)


class Deconvolution(ABC):
    """Construction refuses what can be refused before any data are read."""

    def __init__(self, run: ImagingRun, settings: Deconvolving) -> None:
        self.run = run
        self.endings = Endings(run)
        self.prediction = _prediction(settings, run)
        self.start_and_mask = start_and_mask_of(settings, run.plan)
        self.identity = identity_of(run.command, settings, run.plan, self.start_and_mask)
        run.outputs.refuse_rival()
        self.driver = Driver(run, settings, self.identity)
        self.resumes = self.driver.resumes
        self._finished = None
        may_be_over = settings.resume and not (self.resumes or settings.overwrite)
        if may_be_over and all(path.exists() for path in run.outputs.files):
            self._finished = finished_summary(run.outputs.prefix, run.command, settings)
        # A kill may have come while the outputs were being renamed.
        run.outputs.check(overwrite=settings.overwrite or self.resumes or bool(self._finished))
        if settings.resume and not self._finished:
            found = "Resuming from" if self.resumes else "Starting afresh: there is no"
            log.info("%s %s.", found, self.driver.checkpoints.folder)
        self._sources = {stokes: plan.data_source for stokes, plan in run.plans.items()}
        self._sources["I"] = run.plan.data_source
        for source in self._sources.values():
            source.digests = {}

    def digest(self, stokes: str, band: int) -> Digest:
        """Return that of a parameter in one of this rank's bands, as it was read."""
        return (self._sources[stokes].digests or {})[band]

    def read(self) -> None:
        """Read this rank's data."""
        self.visibilities = self.run.read_all()

    @abstractmethod
    def solve(self, progress: Progress) -> None:
        """Run this rank's solves through `driver`, and add their bands to the images."""

    @abstractmethod
    def report(self) -> dict[str, Any]:
        """Return what the summary says of the solves besides their `endings`."""

    def go(self, progress: Progress) -> Result:
        """Write the outputs and then any column, while no other run can touch them."""
        run = self.run
        with run.outputs.owning(run.world):
            result = self._confirm(self._finished) if self._finished else self._image(progress)
            # The column is written last, so a kill may have come between the two.
            if self.prediction and (not self._finished or self.prediction.is_unfinished()):
                self.prediction.run(lambda _, status: progress(1, status))
        return result

    def _confirm(self, summary: dict[str, Any]) -> Result:
        """Return a finished run's result, having refused one that was made of other data."""
        prefix = self.run.outputs.prefix
        if "data_checksum" in summary:
            self.read()
            if summary["data_checksum"] != self._data_checksum():
                raise OptionError(
                    f"The run of {prefix} has finished, but its data, gains or mask have changed"
                    " since; pass --overwrite to repeat it."
                )
        log.info("The run of %s has finished already; --overwrite repeats it.", prefix)
        return Result(self.run.outputs.files, summary)

    def _image(self, progress: Progress) -> Result:
        run = self.run
        with run.imaging() as writer:
            self._tell_time()
            progress(0, "reading")
            self.read()
            facts = {"resumed": self.resumes, "data_checksum": self._data_checksum()}
            if not self.resumes:
                self.driver.remove_checkpoints()
            self._solve_or_stop(progress)
            progress(1, "writing")
            result = run.finish(writer, lambda: self.endings.report() | self.report() | facts)
        self.driver.remove_checkpoints()
        return result

    def _solve_or_stop(self, progress: Progress) -> None:
        done = 0.0

        def tell(share: float, status: str) -> None:
            nonlocal done
            done = max(done, share)
            progress(done, status)

        with self.driver.stopper.catching_signals():
            has_stopped = False
            try:
                self.solve(tell)
            except MustStop:
                has_stopped = True
            if self.run.world.sum(has_stopped):
                raise StoppedError(
                    f"Stopped, with the work so far in {self.driver.checkpoints.folder}; add"
                    " --resume to continue."
                )

    def _data_checksum(self) -> str:
        """Return a checksum of the mask and of all that the ranks have read. Collective."""
        own = [
            f"{stokes} {band} {count} {checksum}"
            for stokes, source in self._sources.items()
            for band, (count, checksum) in (source.digests or {}).items()
        ]
        lines = set(self.run.world.gather_lists(own))
        return f"{zlib.crc32(repr((sorted(lines), self.identity['mask'])).encode()):08x}"

    def _tell_time(self) -> None:
        """Log the estimate for a long run, whose first progress is a while in coming."""
        run = self.run
        if isinstance(run.plan.data_source, MsSource) and run.task == "fast" and not self.resumes:
            is_sparse = run.plan.is_sparse(run.settings)
            seconds = run.plan.time_estimate().seconds(run.command, is_sparse=is_sparse)
            if seconds > 60:
                log.info("This should take about %s of CPU time.", duration(seconds))

    def add_images(
        self, problem: Problem, group: str, result_of: Callable[[int], BandResult]
    ) -> None:
        """Image the planes that have data.

        Args:
            group: the Stokes parameters that each band has a plane of.
            result_of: returns the result at an index in `partition.own_bands`.
        """
        run = self.run
        partition = problem.partition

        def add(index: int) -> None:
            writer = run.writers[group[index % len(group)]]
            band = partition.assignment.bands[partition.own_bands[index]]
            run.add_band(writer, band, problem.bands[index], result_of(index), problem.nthreads)

        with run.timing("imaging"):
            problem.per_band(add)


def _prediction(settings: Deconvolving, run: ImagingRun) -> "Prediction | None":
    if not settings.model_column:
        return None
    from pfb_faceted.pipeline.prediction import Prediction

    if not isinstance(data_source := run.plan.data_source, MsSource):
        raise OptionError(
            "Reduced data have no columns; run predict on the Measurement Sets afterwards."
        )
    if any(settings.model_column in part.columns for part in data_source.observation.parts):
        raise OptionError("--model-column is also read as data; give it another name.")
    chosen = {
        each.name: getattr(settings, each.name) for each in fields(Selecting) + fields(Directional)
    }
    selection = data_source.observation.selection
    chosen["freq_range"] = selection.freq_range
    if selection.frame_range or selection.velocity_range:
        frequency = np.concatenate([part.frequency for part in data_source.observation.parts])
        chosen["freq_range"] = frequency.min(), frequency.max()
    model = str(run.outputs.final("-cube-model.fits" if settings.pol == "I" else ""))
    predicting = PredictSettings(model=model, model_column=settings.model_column, **chosen)
    has_list = SOURCE_LIST in run.outputs.suffixes
    words = command_line(run.command, replace(settings, resume=True, overwrite=False))
    return Prediction(predicting, run.world, str(run.outputs.prefix) if has_list else None, words)
