"""`hypersara` and `sara`: from Measurement Sets to a deconvolved cube."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.io.dde_store import MODEL
from pfb_faceted.parallel.launch import world
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.solvers.problem import Problem, Tuning
from pfb_faceted.team import Team
from pfb_faceted.workers.deconvolution import UNCONVERGED, Deconvolution
from pfb_faceted.workers.imaging import ImagingRun
from pfb_faceted.workers.products import Products
from pfb_faceted.workers.result import Progress, Result, no_progress
from pfb_faceted.workers.resuming import Keeper
from pfb_faceted.workers.settings import HyperSaraSettings, SaraSettings
from pfb_faceted.workers.solving import Method, Solution, solve, solver_of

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
        settings = _with_stored_model(settings)
        run = ImagingRun(command, settings, ranks, settings.solver)
        return SubcubeDeconvolution(run, settings).go(progress)


class SubcubeDeconvolution(Deconvolution):
    """Works through this rank's sub-cubes. Each rank fills in the rows of those that it leads."""

    def __init__(self, run: ImagingRun, settings: SaraSettings) -> None:
        super().__init__(run, settings)
        self.tuning, self._solver = _tuning(settings, run.plan.facets), settings.solver
        self.endings = np.zeros((len(run.plan.subcubes), len(_ENDING)))
        self._done = 0.0
        # Rows of a sub-cube, an iteration and the misfit then.
        self.history: list[list[float]] = []
        self.noise = np.zeros(len(run.plan.bands))

    def solve_subcube(self, problem: Problem, keeper: Keeper, tell: Progress) -> Solution | None:
        method = Method(lambda place: solver_of(self._solver)(problem, self.tuning, place))
        return solve(problem, method, self.schedule, keeper, tell)

    def solve(self, products: Products, progress: Progress) -> bool:
        run, samples, count = self.run, self.samples, len(self.run.plan.subcubes)
        for done, post in enumerate(run.posts):
            index, bands = post.roster.index, post.roster.bands
            layout = Layout((len(bands), *run.plan.grid.shape), run.threads, post)
            own = {bands[place]: samples.pop(bands[place]) for place in layout.own_bands}
            label = f"sub-cube {index + 1} of {count}, " if count > 1 else ""

            def tell(share: float, status: str, done: int = done, label: str = label) -> None:
                self._done = max(self._done, (done + min(share, 1)) / len(run.posts))
                progress(self._done, label + status)

            with run.timing("solving"):
                digests = [(band.count, band.digest()) for band in own.values()]
                keeper = Keeper(self.checkpoints, self.identity, layout, digests)
                problem = Problem(run.plan.grid, layout, [*own.values()], self.guide)
                if not (solution := self.solve_subcube(problem, keeper, tell)):
                    return False
            self.add_images(products, own, solution.bands)
            if layout.team.leads:
                self.history += [[index, *entry] for entry in solution.place.history]
                self.noise[bands] = np.multiply(solution.place.noise, problem.unit)
                self.endings[index] = [getattr(solution.place, key) for key in _ENDING]
        return True

    def report(self, products: Products) -> dict[str, Any]:
        world, subcubes = self.run.world, []
        endings, noise = world.sum(self.endings), world.sum(self.noise)
        history = world.concatenate(np.ravel(self.history)).reshape(-1, 3)
        for index, (bands, row) in enumerate(zip(self.run.plan.subcubes, endings, strict=True)):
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
            log.warning(UNCONVERGED)
        return {"converged": converged, "diverged": diverged, "subcubes": subcubes}


def _with_stored_model(settings: SaraSettings) -> SaraSettings:
    """A store of `calibrate` also gives the first model and, as its residual, the first bounds."""
    if not settings.dde_table or not (model := Path(settings.dde_table, MODEL)).is_file():
        return settings
    bounds = settings.bounds or ("model" if settings.solver == "pdfb" else None)
    return replace(settings, initial_model=settings.initial_model or str(model), bounds=bounds)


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
        bounds=settings.bounds or "chi-square",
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
