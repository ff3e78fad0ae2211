"""What the deconvolving commands share: checkpoints, signals, and the order of their steps."""

import logging
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from pfb_faceted.errors import OptionError, StoppedError
from pfb_faceted.io.checkpoint import Checkpoints
from pfb_faceted.samples import Samples
from pfb_faceted.solvers.problem import BandResult
from pfb_faceted.workers.guide import guide_of
from pfb_faceted.workers.imaging import ImagingRun
from pfb_faceted.workers.products import Products
from pfb_faceted.workers.result import Progress, Result
from pfb_faceted.workers.resuming import check_resumable, identity_of
from pfb_faceted.workers.settings import Deconvolving, PredictSettings, Selecting
from pfb_faceted.workers.solving import Schedule
from pfb_faceted.workers.stopping import Stopper
from pfb_faceted.workers.supply import SetSupply

if TYPE_CHECKING:
    from pfb_faceted.workers.predict import Prediction

log = logging.getLogger(__name__)

UNCONVERGED = "The solve did not converge; look at the residual before using the model."


class Deconvolution(ABC):
    """Construction refuses what can be refused before any data are read."""

    def __init__(self, run: ImagingRun, settings: Deconvolving) -> None:
        self.run, self.checkpoints = run, Checkpoints(run.outputs.prefix)
        self.prediction = _prediction(settings, run)
        self.guide = guide_of(settings, run.plan)
        self.identity = identity_of(run.command, settings, run.plan, self.guide)
        self.resumes = check_resumable(self.checkpoints, settings, self.identity)
        # A kill may have come while the outputs were being renamed.
        run.outputs.check(overwrite=settings.overwrite or self.resumes)
        if settings.resume:
            found = "Resuming from" if self.resumes else "Starting afresh: there is no"
            log.info("%s %s.", found, self.checkpoints.folder)
        stopper = Stopper(run.world, run.accounts.began, settings.time_limit)
        self.schedule = Schedule(settings.checkpoint_every, stopper)

    def read(self) -> None:
        self.samples = self.run.read()

    @abstractmethod
    def solve(self, products: Products, progress: Progress) -> bool:
        """Solve and add this rank's bands, or save and return False."""

    @abstractmethod
    def report(self, products: Products) -> dict[str, Any]:
        """Return what the summary says of the solve."""

    def go(self, progress: Progress) -> Result:
        run = self.run
        with run.imaging() as products:
            progress(0, "reading")
            self.read()
            if run.world.leads and not self.resumes:
                self.checkpoints.remove()
            run.world.barrier()
            with self.schedule.stopper.catching_signals():
                is_stopped = run.world.sum(not self.solve(products, progress))
            if is_stopped:
                raise StoppedError(
                    f"Stopped, with the work so far in {self.checkpoints.folder}; add --resume"
                    " to continue."
                )
            progress(1, "writing")
            result = run.finish(products, lambda: self.report(products) | {"resumed": self.resumes})
        if run.world.leads:
            self.checkpoints.remove()
        run.world.barrier()
        if self.prediction:
            self.prediction.run(lambda _, status: progress(1, status))
        return result

    def add_images(
        self, products: Products, samples: dict[int, Samples], results: list[BandResult]
    ) -> None:
        run, fits = self.run, dict(zip(samples, results, strict=True))
        each = run.threads.each_of(len(samples))
        with run.timing("imaging"):
            run.threads.map(lambda n: run.add_band(products, n, samples[n], fits[n], each), samples)


def _prediction(settings: Deconvolving, run: ImagingRun) -> "Prediction | None":
    if not settings.model_column:
        return None
    from pfb_faceted.workers.predict import Prediction

    if not isinstance(supply := run.plan.supply, SetSupply):
        raise OptionError("Reduced data have no columns; run predict on the sets afterwards.")
    if any(settings.model_column in part.columns for part in supply.observation.parts):
        raise OptionError("--model-column is also read as data; give it another name.")
    chosen = {each.name: getattr(settings, each.name) for each in fields(Selecting)}
    chosen |= {"freq_range": supply.observation.selection.freq_range, "beam": settings.beam}
    model = str(run.outputs.final("-cube-model.fits"))
    return Prediction(
        PredictSettings(model=model, model_column=settings.model_column, **chosen), run.world
    )
