"""`hypersara` and `sara`: from Measurement Sets to a deconvolved cube."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Box
from pfb_faceted.io.instrument.dde_store import MODEL
from pfb_faceted.parallel.communicators import SubcubeComms
from pfb_faceted.parallel.launch import world
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.catalogue import Catalogue
from pfb_faceted.pipeline.deconvolution import Deconvolution, tell_of_signs, warn_of_ending
from pfb_faceted.pipeline.image_writer import ImageWriter
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.intervals import in_intervals
from pfb_faceted.pipeline.polarised import PolarisedSolves
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.resuming import SubcubeCheckpoint, as_begun
from pfb_faceted.pipeline.solve_loop import Solution, method_of, solve
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import CalibrateSettings, HyperSaraSettings, SaraSettings
from pfb_faceted.solvers.constants import NOISY
from pfb_faceted.solvers.hypersara.states import MajorCycleState, PatchState
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem
from pfb_faceted.solvers.state import SolverState

log = logging.getLogger(__name__)

# The summary's account of how a solve ended: each key, the field of the solver's state that it
# reports, and its value for a solver without that field.
_ENDING: dict[str, tuple[str, bool | int | float]] = {
    "converged": ("converged", False),
    "diverged": ("diverged", False),
    "cycles": ("cycles", 0),
    "iterations": ("iterations", 0),
    "error_level": ("calibration_noise_factor", 1.0),
    "adaptations": ("adaptations", 0),
    "misfit": ("misfit", 0.0),
}


def hypersara(settings: HyperSaraSettings, progress: Progress = no_progress) -> Result:
    """Image the bands jointly with Faceted HyperSARA."""
    return deconvolve("hypersara", settings, world(), progress)


def sara(settings: SaraSettings, progress: Progress = no_progress) -> Result:
    """Image each band alone with SARA."""
    return deconvolve("sara", settings, world(), progress)


def deconvolve(
    command: str, settings: SaraSettings, ranks: Communicator, progress: Progress
) -> Result:
    """Run `hypersara` or `sara` on the ranks of a communicator."""
    with ranks.guard():
        one = partial(deconvolve_interval, command, ranks=ranks)
        return in_intervals(command, settings, ranks, one, progress)


def deconvolve_interval(
    command: str,
    settings: SaraSettings,
    progress: Progress,
    ranks: Communicator,
    history: str | None = None,
) -> Result:
    """Do `deconvolve` for one interval. `history` is that of `ImagingRun`."""
    settings = as_begun(_with_stored_model(settings))
    run = ImagingRun(command, settings, ranks, settings.solver, history)
    return SubcubeDeconvolution(run, settings).go(progress)


class SubcubeDeconvolution(Deconvolution):
    """Works through this rank's sub-cubes. The root rank of each fills in its row of results."""

    def __init__(self, run: ImagingRun, settings: SaraSettings) -> None:
        super().__init__(run, settings)
        self.options = _options(settings, run.plan)
        self._catalogue = Catalogue(run.plan, run.pol)
        if smooth := run.smooth_models.get("I"):
            self._catalogue.listed = smooth.listed
        self._lists_all = settings.full_source_list
        self._solver = settings.solver
        self.endings = np.zeros((len(run.plan.subcubes), len(_ENDING)))
        self.diffuse_shares = np.zeros(len(run.plan.subcubes))
        # The solver's exact passes, summed over the bands that have data, and those bands' number.
        self.passes = np.zeros(2)
        self._done = 0.0
        # Rows of a sub-cube, an iteration and the misfit then.
        self.history: list[list[float]] = []
        # Rows of a sub-cube and a box in which it has lifted positivity.
        self.signed: list[list[int]] = []
        self.noise = np.zeros(len(run.plan.bands))

    def read(self) -> None:
        super().read()
        run = self.run
        self.others = {each: run.read(plan) for each, plan in run.plans.items() if each != "I"}
        self._polarised = PolarisedSolves(self, self.options, self.others)

    def solve_subcube(
        self, problem: Problem, checkpoint: SubcubeCheckpoint, tell: Progress
    ) -> Solution | None:
        method = method_of(self._solver, problem, self.options)
        return solve(problem, method, self.checkpoint_policy, checkpoint, tell)

    def solve(self, writer: ImageWriter, progress: Progress) -> bool:
        run = self.run
        count = len(run.plan.subcubes)
        # Each other parameter takes about half the time of I.
        of_total = 1 / (1 + len(run.pol.lstrip("I")) / 2)
        for done, comms in enumerate(run.own_subcubes):
            label = f"sub-cube {comms.assignment.index + 1} of {count}, " if count > 1 else ""

            def teller(start: float, end: float, done: int = done, label: str = label) -> Progress:
                def tell(share: float, status: str) -> None:
                    within = start + (end - start) * min(share, 1)
                    self._done = max(self._done, (done + within) / len(run.own_subcubes))
                    progress(self._done, label + status)

                return tell

            if not self._solve_all(comms, teller(0, of_total), teller(of_total, 1)):
                return False
        return True

    def _solve_all(self, comms: SubcubeComms, tell: Progress, tell_others: Progress) -> bool:
        """Solve and image each Stokes parameter of a sub-cube, or save and return False."""
        # Imported only here, after the input's checks, because that loads kernels.
        from pfb_faceted.solvers.hypersara.results import completed, diffuse_planes, measured

        run = self.run
        bands = comms.assignment.bands
        partition = Partition((len(bands), *run.plan.grid.shape), run.threads, comms, run.storage)
        own = {bands[band]: self.visibilities.pop(bands[band]) for band in partition.own_bands}
        with run.timing("solving"):
            digests = [self.digests[band] for band in own]
            checkpoint = SubcubeCheckpoint(self.checkpoints, self.identity, partition, digests)
            problem = Problem(run.plan.grid, partition, [*own.values()], self.start_and_mask)
            if not (solution := self.solve_subcube(problem, checkpoint, tell)):
                return False
            state = solution.state
            result_of: Callable[[int], BandResult] = solution.bands.__getitem__
            if isinstance(state, MajorCycleState):
                result_of = completed(problem, state, solution.bands)
                components = measured(problem, state)
                if self._lists_all:
                    for band, plane in diffuse_planes(problem, state, solution.bands):
                        self._catalogue.diffuse.add(bands[band], plane)
        if "I" in run.pol:
            self.add_images(run.writers["I"], own, result_of)
        self._note_ending(problem, state)
        if not isinstance(state, MajorCycleState):
            return True
        frequencies = problem.every_band({i: e.mean_frequency for i, e in problem.bands.items()})
        if run.pol != "I":
            from pfb_faceted.solvers.polarisation.results import guide_from

            guide = guide_from(problem, state, solution.bands, is_bound="I" in run.pol)
            del problem, solution, result_of, own
            if (polarised := self._polarised.solve(comms, guide, components, tell_others)) is None:
                return False
            components = polarised
        self._catalogue.add(partition, frequencies, components)
        return True

    def _note_ending(self, problem: Problem, state: SolverState) -> None:
        assignment = problem.partition.assignment
        index = assignment.index
        passes = problem.total(each.passes for each in problem.operators.values())
        with_data = problem.total([len(problem.bands)])
        if problem.partition.comm.is_root:
            self.history += [[index, *entry] for entry in state.history]
            if isinstance(state, MajorCycleState):
                self.signed += [[index, *box] for box in state.signed]
            self.passes += [passes, with_data]
            self.diffuse_shares[index] = _diffuse_share(state, problem)
            self.noise[assignment.bands] = np.multiply(state.noise, problem.unit)
            self.endings[index] = [getattr(state, *each) for each in _ENDING.values()]

    def report(self, writer: ImageWriter) -> dict[str, Any]:
        world = self.run.world
        subcubes = []
        endings = world.sum(self.endings)
        diffuse_shares = world.sum(self.diffuse_shares)
        passes, with_data = world.sum(self.passes).tolist()
        noise = world.sum(self.noise)
        history = world.concatenate(np.ravel(self.history)).reshape(-1, 3)
        for index, (bands, row) in enumerate(zip(self.run.plan.subcubes, endings, strict=True)):
            facts = {
                key: type(default)(value)
                for (key, (_, default)), value in zip(_ENDING.items(), row, strict=True)
            }
            is_fitted = not (self._excess(facts) or self._source_left(writer, bands))
            facts["converged"] = facts["converged"] and is_fitted
            facts |= {
                "diffuse_share": float(diffuse_shares[index]),
                "noise": noise[bands].tolist(),
                "history": history[history[:, 0] == index, 1:].tolist(),
            }
            subcubes.append({"bands": bands, **facts})
        polarised = self._polarised.endings(world) if self.run.pol != "I" else []
        writers = self.run.writers
        for each in polarised:
            left = self._source_left(writers[each["stokes"]], each["bands"])
            is_fitted = each["misfit"] <= NOISY and not left
            each["converged"] = each["converged"] and is_fitted
        converged = all(each["converged"] for each in subcubes + polarised)
        if diverged := any(each["diverged"] for each in subcubes + polarised):
            log.warning(
                "The solve diverged, and the model is its best iterate; raise --regularisation."
            )
        elif not converged:
            excesses = [each["misfit"] ** 0.5 for each in polarised if each["misfit"] > NOISY]
            left = max(self._source_left(each, range(len(noise))) for each in writers.values())
            warn_of_ending(max([*excesses, *map(self._excess, subcubes)]), left)
        ending = {"converged": converged, "diverged": diverged, "subcubes": subcubes}
        if polarised:
            ending["polarised_subcubes"] = polarised
        boxes = world.concatenate(np.ravel(self.signed).astype(np.int64)).reshape(-1, 5).tolist()
        signed = [(self.run.plan.subcubes[index], Box(*box)) for index, *box in boxes]
        ending["signed"] = tell_of_signs(signed)
        ending["exact_passes"] = passes / max(with_data, 1)
        mfs_noise = float(np.sum(noise[noise > 0] ** -2.0) ** -0.5) if self._lists_all else None
        return ending | self._catalogue.finish(self.run, mfs_noise)

    def _source_left(self, writer: ImageWriter, bands: Iterable[int]) -> float:
        """A smooth model is meant to leave a line in some bands, so only their mean then tells."""
        return writer.source_left(() if self.run.smooth_models else bands)

    def _excess(self, ending: dict[str, Any]) -> float:
        """Return the rms of a solve's errors over the noise, or zero unless that is far above one.

        Errors that are alike along a baseline raise the image's noise more than they raise χ². The
        published solver's misfit is over its bounds, and says nothing of either.
        """
        is_far = ending["misfit"] > NOISY or ending["error_level"] > NOISY
        is_far = is_far and self._solver != "pdfb"
        return max(ending["misfit"] ** 0.5, ending["error_level"]) if is_far else 0.0


def _diffuse_share(state: SolverState, problem: Problem) -> float:
    if not (isinstance(state, MajorCycleState) and state.is_sparse):
        return 1.0
    return sum(PatchState(*row).box.size for row in state.patches) / problem.grid.box.size


def _with_stored_model(settings: SaraSettings) -> SaraSettings:
    """A store of `calibrate` also gives the first model and, as its residual, the first bounds."""
    if not settings.dde_table or not (model := Path(settings.dde_table, MODEL)).is_file():
        return settings
    bounds = settings.bounds or ("model" if settings.solver == "pdfb" else None)
    return replace(settings, initial_model=settings.initial_model or str(model), bounds=bounds)


def _options(settings: SaraSettings, plan: Plan) -> HyperSaraOptions:
    options = HyperSaraOptions(
        plan.facets,
        outside_reach=plan.outside_reach(),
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
        lower_bound=None if settings.positivity == "off" else 0.0,
        # Self-calibration needs positivity, to tell the sky from the errors of the gains.
        lifts_positivity=settings.positivity == "auto"
        and not isinstance(settings, CalibrateSettings),
    )
    if isinstance(settings, HyperSaraSettings):
        return replace(options, overlap=settings.overlap, low_rank=settings.low_rank_weight)
    return options
