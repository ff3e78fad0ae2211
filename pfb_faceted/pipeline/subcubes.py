"""The solves of `hypersara`, `sara` and `calibrate`: in each sub-cube I, then Q and U, then V."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.parallel.communicators import SubcubeComms
from pfb_faceted.pipeline.catalogue import Catalogue
from pfb_faceted.pipeline.deconvolution import Deconvolution
from pfb_faceted.pipeline.driver import Digest, part_of
from pfb_faceted.pipeline.fit import Method, method_of
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import CalibrateSettings, HyperSaraSettings, SaraSettings
from pfb_faceted.sky.measurements import Measurements
from pfb_faceted.solvers.hypersara.states import MajorCycleState, PatchState
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem
from pfb_faceted.solvers.state import SolverState

if TYPE_CHECKING:
    from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState


class SubcubeDeconvolution(Deconvolution):
    """Works through this rank's sub-cubes. The root rank of each notes how its solves have ended.

    The solvers are imported inside methods, so that bad input is reported before kernels load.
    """

    def __init__(self, run: ImagingRun, settings: SaraSettings) -> None:
        self._calibration = None
        if isinstance(settings, CalibrateSettings):
            from pfb_faceted.pipeline.calibration import Calibration

            self._calibration = Calibration(run, settings)
        super().__init__(run, settings)
        self._settings = settings
        self._options = _options(settings, run.plan)
        self._catalogue = Catalogue(run.plan, run.pol)
        if smooth := run.smooth_models.get("I"):
            self._catalogue.listed = smooth.listed
        # The solver's exact passes, summed over the bands that have data, and those bands' number.
        self._passes = np.zeros(2)
        # The sum of the inverse variances of the bands' images.
        self._precision = 0.0

    def solve(self, progress: Progress) -> None:
        run = self.run
        if self._calibration:
            self._calibration.choose_intervals(self.visibilities)
        count = len(run.plan.subcubes)
        groups = list(filter(None, [run.pol.strip("IV"), "V" * ("V" in run.pol)]))
        # Each other parameter takes about half the time of I.
        shares = np.cumsum([1.0, *(len(group) / 2 for group in groups)])
        shares /= shares[-1]
        for done, comms in enumerate(run.own_subcubes):
            label = f"sub-cube {comms.assignment.index + 1} of {count}, " if count > 1 else ""
            own = len(run.own_subcubes)
            tell = part_of(progress, done / own, (done + 1) / own, label)
            total = self._solve_intensity(comms, part_of(tell, 0, shares[0]))
            if not total:
                continue
            add_to_catalogue, components, guide = total
            for group, start, end in zip(groups, shares, shares[1:], strict=False):
                assert guide
                own_tell = part_of(tell, start, end, f"{group}, ")
                guide = self._solve_polarised(comms, group, guide, components, own_tell)
            add_to_catalogue(components)

    def _problem(self, comms: SubcubeComms, group: str) -> tuple[Problem, list[Digest]]:
        """Return the problem of a group's planes in each band, and take their visibilities."""
        given = comms.assignment
        own = [(stokes, given.bands[at]) for at in comms.own_bands for stokes in group]
        assignment = replace(
            given,
            bands=[band for band in given.bands for _ in group],
            band_ranks=[ranks for ranks in given.band_ranks for _ in group],
        )
        problem = self.driver.problem(
            replace(comms, assignment=assignment),
            [self.visibilities[stokes].pop(band) for stokes, band in own],
            self.start_and_mask if group == "I" else replace(self.start_and_mask, start=None),
        )
        return problem, [self.digest(*each) for each in own]

    def _solve_intensity(
        self, comms: SubcubeComms, tell: Progress
    ) -> tuple[Callable[[Measurements], None], Measurements, "Guide | None"] | None:
        """Solve and image I.

        Returns:
            What adds components to the catalogue, those of I, and the guide of any other
            parameters; or None from the published solver, which has no components.
        """
        from pfb_faceted.solvers.hypersara.results import completed, diffuse_planes, measured

        run = self.run
        with run.timing("solving"):
            problem, digests = self._problem(comms, "I")
            name = f"I/{comms.assignment.index}"
            fit_with = partial(self.driver.fit, name, problem, digests, tell=tell)
            if self._calibration:
                fit = self._calibration.fit(problem, self._options, fit_with, self.visibilities)
            else:
                fit = fit_with(method_of(self._settings.solver, problem, self._options))
            state = fit.state
            result_of: Callable[[int], BandResult] = fit.bands.__getitem__
            if isinstance(state, MajorCycleState):
                result_of = completed(problem, state, fit.bands)
                components = measured(problem, state)
                if self._settings.full_source_list:
                    for band, plane in diffuse_planes(problem, state, fit.bands):
                        self._catalogue.diffuse.add(comms.assignment.bands[band], plane)
        if "I" in run.pol:
            self.add_images(problem, "I", result_of)
        self._note_ending(problem, "I", state)
        if not isinstance(state, MajorCycleState):
            return None
        frequencies = problem.every_band({i: e.mean_frequency for i, e in problem.bands.items()})
        guide = None
        if run.pol != "I":
            from pfb_faceted.solvers.polarisation.results import guide_from

            guide = guide_from(problem, state, fit.bands, is_bound="I" in run.pol)
        return partial(self._catalogue.add, problem.partition, frequencies), components, guide

    def _solve_polarised(
        self,
        comms: SubcubeComms,
        group: str,
        guide: "Guide",
        components: Measurements,
        tell: Progress,
    ) -> "Guide":
        """Solve and image a group. Add it to the components, and return the guide of the next."""
        from pfb_faceted.solvers.polarisation.guide import PolarisedState
        from pfb_faceted.solvers.polarisation.results import completed
        from pfb_faceted.solvers.polarisation.solver import polarised_solver

        with self.run.timing("solving"):
            problem, digests = self._problem(comms, group)
            new_solver = partial(polarised_solver, problem, self._options, guide, len(group))
            name = f"{group}/{comms.assignment.index}"
            fit = self.driver.fit(name, problem, digests, Method(new_solver, PolarisedState), tell)
            state = fit.state
            assert isinstance(state, PolarisedState)
            if not problem.size:
                return guide
            finished = completed(problem, state, fit.bands, guide, len(group))
        self.add_images(problem, group, finished.result_of)
        self._note_ending(problem, group, state)
        nplane = problem.partition.nband
        # The catalogue is that of I, so any further components are in the images alone.
        inside = len(guide.components)
        rows = [row[5 : 5 + nplane] for row in state.components[:inside] + state.outside]
        fluxes = problem.unit * np.reshape(rows, (len(rows), nplane))
        if not self.run.pol.endswith(group):
            guide = guide.less(fluxes[:inside], finished.diffuse, problem.unit)
        _add_polarisation(components, problem, group, fluxes, state)
        return guide

    def _note_ending(self, problem: Problem, group: str, state: SolverState) -> None:
        bands = problem.partition.assignment.bands[:: len(group)]
        passes = problem.total(each.passes for each in problem.operators.values())
        with_data = problem.total([len(problem.bands)])
        if not problem.partition.comm.is_root:
            return
        more: dict[str, Any] = {"misfit": state.misfit}
        if group == "I":
            self._passes += [passes, with_data]
            self.endings.signed += [(bands, box) for box in getattr(state, "signed", ())]
            more |= {
                "error_level": getattr(state, "error_level", 1.0),
                "antenna_errors": _antenna_errors(state),
                "adaptations": getattr(state, "adaptations", 0),
                "diffuse_share": _diffuse_share(state, problem),
            }
            self._precision += sum((problem.unit * each) ** -2 for each in state.noise if each)
        for at, stokes in enumerate(group):
            noise = [problem.unit * each for each in state.noise[at :: len(group)]]
            self.endings.note(state, bands, noise, stokes=stokes, **more)

    def report(self) -> dict[str, Any]:
        passes, with_data, precision = self.run.world.sum([*self._passes, self._precision]).tolist()
        mfs_noise = precision**-0.5 if self._settings.full_source_list else None
        facts = self._catalogue.finish(self.run, mfs_noise)
        facts["exact_passes"] = passes / max(with_data, 1)
        return facts | ({"gains": self._calibration.write()} if self._calibration else {})


def _antenna_errors(state: SolverState) -> dict[str, float] | None:
    if not (isinstance(state, MajorCycleState) and any(state.antenna_errors)):
        return None
    from pfb_faceted.solvers.noise.antenna_errors import AntennaErrors

    errors = AntennaErrors(*state.antenna_errors)
    return {
        "phase_deg": float(np.degrees(errors.phase)),
        "amplitude": errors.amplitude,
        "level": state.error_level / state.calibration_noise_factor,
    }


def _diffuse_share(state: SolverState, problem: Problem) -> float:
    if not (isinstance(state, MajorCycleState) and state.is_sparse):
        return 1.0
    return sum(PatchState(*row).box.size for row in state.patches) / problem.grid.box.size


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


def _add_polarisation(
    components: Measurements,
    problem: Problem,
    group: str,
    fluxes: Float64Array,
    state: "PolarisedState",
) -> None:
    """Add a group's apparent (component, plane) fluxes in Jy, their errors, and any rotation."""
    inside = len(fluxes) - len(state.outside)
    errors = np.full(fluxes.shape, np.nan)
    errors[:inside] = problem.unit * np.reshape(state.errors[:inside], errors[:inside].shape)
    has_data = np.array(problem.every_band(dict.fromkeys(problem.bands, 1.0))) > 0
    gains = np.where(has_data, components.gains.repeat(len(group), axis=1), np.nan)
    for at, stokes in enumerate(group):
        planes = slice(at, None, len(group))
        components.fluxes[:, STOKES.index(stokes)] = (fluxes / gains)[:, planes]
        components.flux_errors[:, STOKES.index(stokes)] = (errors / gains)[:, planes]
    if group == "QU":
        rows = [row or [np.nan] * 2 for row in state.rotation[:inside]]
        components.rotation[:inside] = np.reshape(rows, (inside, 2))
        linear = fluxes.copy()
        fitted = np.reshape(state.linear[:inside], (-1, gains.shape[1]))
        linear[: len(fitted)] = problem.unit * fitted
        components.linear = np.stack([(linear / gains)[:, at::2] for at in range(2)], axis=1)
