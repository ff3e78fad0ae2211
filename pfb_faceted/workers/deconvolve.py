"""`hypersara` and `sara`: from Measurement Sets to a deconvolved cube."""

import logging
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.errors import OptionError, StoppedError
from pfb_faceted.geometry import Double
from pfb_faceted.io.checkpoint import Checkpoints
from pfb_faceted.parallel.launch import world
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.samples import Samples
from pfb_faceted.solvers.problem import BandResult, Problem, Tuning
from pfb_faceted.team import Team
from pfb_faceted.workers.guide import guide_of
from pfb_faceted.workers.imaging import ImagingRun
from pfb_faceted.workers.products import Products
from pfb_faceted.workers.result import Progress, Result, no_progress
from pfb_faceted.workers.resuming import Keeper, check_resumable, identity_of
from pfb_faceted.workers.settings import HyperSaraSettings, PredictSettings, SaraSettings, Selecting
from pfb_faceted.workers.solving import Scheme, solve
from pfb_faceted.workers.stopping import Stopper
from pfb_faceted.workers.supply import SetSupply

if TYPE_CHECKING:
    from pfb_faceted.workers.predict import Prediction

log = logging.getLogger(__name__)

# Noise alone stays under this many times its rms.
_CLEAR_PEAK = 8
# What the summary takes from a solve's place.
_ENDING: dict[str, type] = {
    "converged": bool,
    "diverged": bool,
    "cycles": int,
    "iterations": int,
    "error_level": float,
    "adaptations": int,
}


def hypersara(settings: HyperSaraSettings, progress: Progress = no_progress) -> Result:
    """Image the bands jointly with Faceted HyperSARA."""
    return deconvolve("hypersara", settings, world(), progress)


def sara(settings: SaraSettings, progress: Progress = no_progress) -> Result:
    """Image each band alone with SARA."""
    return deconvolve("sara", settings, world(), progress)


def deconvolve(command: str, settings: SaraSettings, ranks: Team, progress: Progress) -> Result:
    """Do either, with the given team."""
    with ranks.guard():
        return _Deconvolution(ImagingRun(command, settings, ranks, settings.solver), settings).go(
            progress
        )


class _Deconvolution:
    """Works through this rank's sub-cubes. Each rank fills in the rows of those that it leads."""

    def __init__(self, run: ImagingRun, settings: SaraSettings) -> None:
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
        tuning = _tuning(settings, run.plan.facets)
        self.scheme = Scheme(settings.solver, tuning, settings.checkpoint_every, stopper)
        self.endings = np.zeros((len(run.plan.subcubes), 1 + len(_ENDING)))
        self._done = 0.0
        # Rows of a sub-cube, an iteration and the misfit then.
        self.history: list[list[float]] = []
        self.noise = np.zeros(len(run.plan.bands))

    def go(self, progress: Progress) -> Result:
        run = self.run
        with run.imaging() as products:
            progress(0, "reading")
            samples = run.read()
            if run.world.leads and not self.resumes:
                self.checkpoints.remove()
            run.world.barrier()
            with self.scheme.stopper.catching_signals():
                self._solve_all(samples, products, progress)
                endings, noise = run.world.sum(self.endings), run.world.sum(self.noise)
            if not endings[:, 0].all():
                raise StoppedError(
                    f"Stopped, with the work so far in {self.checkpoints.folder}; add --resume"
                    " to continue."
                )
            progress(1, "writing")
            result = run.finish(products, lambda: self._report(products, endings, noise))
        if run.world.leads:
            self.checkpoints.remove()
        run.world.barrier()
        if self.prediction:
            self.prediction.run(lambda _, status: progress(1, status))
        return result

    def _solve_all(
        self, samples: dict[int, Samples], products: Products, progress: Progress
    ) -> None:
        run, count = self.run, len(self.run.plan.subcubes)
        for done, post in enumerate(run.posts):
            index, bands = post.roster.index, post.roster.bands
            layout = Layout((len(bands), *run.plan.grid.shape), run.threads, post)
            own = {bands[place]: samples.pop(bands[place]) for place in layout.own_bands}
            label = f"sub-cube {index + 1} of {count}, " if count > 1 else ""

            def tell(share: float, status: str, done: int = done, label: str = label) -> None:
                self._done = max(self._done, (done + min(share, 1)) / len(run.posts))
                progress(self._done, label + status)

            with run.timing("solving"):
                keeper = Keeper(self.checkpoints, self.identity, layout, own)
                problem = Problem(run.plan.grid, layout, [*own.values()], self.guide)
                if not (solution := solve(problem, self.scheme, keeper, tell)):
                    return
            with run.timing("imaging"):
                self._add_images(products, own, solution.bands)
            if layout.team.leads:
                self.history += [[index, *entry] for entry in solution.place.history]
                self.noise[bands] = np.multiply(solution.place.noise, problem.unit)
                self.endings[index] = [True, *(getattr(solution.place, key) for key in _ENDING)]

    def _add_images(
        self, products: Products, samples: dict[int, Samples], results: list[BandResult]
    ) -> None:
        threads, fits = self.run.threads, dict(zip(samples, results, strict=True))
        each = threads.each_of(len(samples))
        threads.map(lambda band: products.add(band, samples[band], fits[band], each), samples)

    def _report(self, products: Products, endings: Double, noise: Double) -> dict[str, Any]:
        subcubes, history = [], self.run.world.concatenate(np.ravel(self.history)).reshape(-1, 3)
        for index, (bands, row) in enumerate(
            zip(self.run.plan.subcubes, endings[:, 1:], strict=True)
        ):
            facts = {
                key: kind(value) for (key, kind), value in zip(_ENDING.items(), row, strict=True)
            }
            facts["converged"] = facts["converged"] and not _left_a_source(products, bands)
            facts |= {
                "noise": noise[bands].tolist(),
                "history": history[history[:, 0] == index, 1:].tolist(),
            }
            subcubes.append({"bands": bands, **facts})
        converged = all(each["converged"] for each in subcubes)
        if diverged := any(each["diverged"] for each in subcubes):
            log.warning(
                "The solve diverged, and the model is its best iterate; raise --regularisation."
            )
        elif not converged:
            log.warning("The solve did not converge; look at the residual before using the model.")
        verdicts = {"converged": converged, "diverged": diverged, "resumed": self.resumes}
        return verdicts | {"subcubes": subcubes}


def _prediction(settings: SaraSettings, run: ImagingRun) -> "Prediction | None":
    if not settings.model_column:
        return None
    from pfb_faceted.workers.predict import Prediction

    if not isinstance(supply := run.plan.supply, SetSupply):
        raise OptionError("Reduced data have no columns; run predict on the sets afterwards.")
    if any(settings.model_column in part.columns for part in supply.observation.parts):
        raise OptionError("--model-column is also read as data; give it another name.")
    chosen = {each.name: getattr(settings, each.name) for each in fields(Selecting)}
    chosen |= {"freq_range": supply.observation.selection.freq_range}
    model = str(run.outputs.final("-cube-model.fits"))
    return Prediction(
        PredictSettings(model=model, model_column=settings.model_column, **chosen), run.world
    )


def _tuning(settings: SaraSettings, facets: tuple[int, int]) -> Tuning:
    tuning = Tuning(
        facets,
        regularisation=settings.regularisation,
        reweights=settings.reweights,
        cycles=settings.max_cycles,
        iterations=settings.iterations,
        tolerance=settings.tolerance,
        warm_start=not settings.cold_start,
        learn_weights=not settings.trust_weights,
        bounds=settings.bounds,
        adapt_bounds=not settings.fixed_bounds,
        reweighting=settings.reweighting,
    )
    if isinstance(settings, HyperSaraSettings):
        return replace(tuning, overlap=settings.overlap, low_rank=settings.low_rank_weight)
    return tuning


def _left_a_source(products: Products, bands: list[int]) -> bool:
    """An empty model with a source in the residual has not converged, however still it is."""
    facts = (products.facts[band] for band in bands)
    return any(not f.flux and f.residual_peak > _CLEAR_PEAK * f.residual_rms for f in facts)
