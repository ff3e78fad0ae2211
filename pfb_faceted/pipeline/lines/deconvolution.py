"""The steps of `muffin`: find the line-free bands, fit the continuum, tune, and solve each run."""

import logging
from dataclasses import asdict, astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.pipeline.deconvolution import Deconvolution
from pfb_faceted.pipeline.driver import MustStop, on_root, part_of
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.planning.data_sources import ReducedSource
from pfb_faceted.planning.line_runs import LEAST_BANDS, LineRun, runs_of
from pfb_faceted.settings import MuffinSettings
from pfb_faceted.solvers.problem import HyperSaraOptions

if TYPE_CHECKING:
    from pfb_faceted.pipeline.lines.cube import LineCube
    from pfb_faceted.pipeline.lines.line_free_bands import LineFreeBands
    from pfb_faceted.solvers.lines.solver import LineOptions

log = logging.getLogger(__name__)

# The shares of the progress display that are done before the tuning, and before the runs.
_BEFORE_TUNING = 0.2
_BEFORE_RUNS = 0.3


class LineDeconvolution(Deconvolution):
    """Each rank solves whole runs, one at a time.

    The solvers are imported inside methods, so that bad input is reported before kernels load.
    """

    def __init__(self, run: ImagingRun, settings: MuffinSettings) -> None:
        super().__init__(run, settings)
        self.settings = settings
        self._facts: dict[str, Any] = {}
        self._common_variance = 0.0
        # The bands with a line outside the image.
        self._outside: list[int] = []

    def read(self) -> None:
        from pfb_faceted.pipeline.lines.line_free_bands import look_through

        self._cube = self._open()
        self._look = self._cube.first_look(lambda imager: look_through(self.run, imager))

    def _open(self) -> "LineCube":
        settings = self.settings
        if settings.dirty:
            from pfb_faceted.pipeline.lines.image_cube import ImageCube

            return ImageCube(self.run, settings, self.driver, self.start_and_mask.mask)
        from pfb_faceted.pipeline.lines.visibility_cube import VisibilityCube

        options = HyperSaraOptions(
            learn_weights=not settings.trust_weights,
            lower_bound=None if settings.positivity == "off" else 0.0,
            lifts_positivity=settings.positivity == "auto",
        )
        return VisibilityCube(self.run, self.driver, self.start_and_mask, options)

    def solve(self, progress: Progress) -> None:
        self._fit_continuum(part_of(progress, 0, _BEFORE_TUNING, "continuum, "))
        options = self._tune(part_of(progress, _BEFORE_TUNING, _BEFORE_RUNS, "tuning, "))
        run = self.run
        runs = runs_of(len(run.plan.bands), run.plan.grid.box.size)
        own = list(range(run.world.rank, len(runs), run.world.size))
        # Imaging the runs that an earlier start has solved would be lost at another stop.
        own.sort(key=lambda index: self.driver.has_finished(f"line/{index}"))
        shares = np.linspace(_BEFORE_RUNS, 1, len(own) + 1).tolist()
        for done, index in enumerate(own):
            if done and self.driver.stopper.is_due(SerialCommunicator(), 0):
                raise MustStop
            label = f"bands {as_ranges(runs[index].kept)}, "
            tell = part_of(progress, shares[done], shares[done + 1], label)
            self._solve_run(f"line/{index}", runs[index], options, tell)

    def _fit_continuum(self, tell: Progress) -> None:
        """Fit it if there is one."""
        from pfb_faceted.pipeline.lines.line_free_bands import look_through

        look = self._look
        self._facts["line_free"] = ""
        groups = self.driver.settled("continuum", "line_free", self._groups(look))
        if not groups:
            return
        self._cube.fit_continuum("continuum", groups, look.peak, tell)
        # The sidelobes of a bright continuum change along the band, and may pass for a line.
        is_doubtful = look.line_left or 2 * sum(map(len, groups)) < len(self.run.plan.bands)
        if is_doubtful and self._cube.continuum:
            self._look = look_through(self.run, self._cube.dirty_bands, is_bright=look.is_bright)
            groups = self._fit_again(groups, look.peak, tell)
        self._common_variance = 1 / min(map(len, groups))
        self._facts["line_free"] = as_ranges(band for group in groups for band in group)
        log.info("Fitted the continuum to band %s.", self._facts["line_free"])

    def _fit_again(self, groups: list[list[int]], peak: float, tell: Progress) -> list[list[int]]:
        """Act on a second look. Return the continuum's bands."""
        from pfb_faceted.pipeline.lines.crowded_segments import CrowdedSegments
        from pfb_faceted.pipeline.lines.line_free_bands import Crowding

        look = self._look
        crowding = Crowding(**self.driver.settled("turn/0", "crowding", asdict(look.crowding)))
        if crowding.segments:
            log.info("Few bands are free of lines, so line and continuum are fitted by turns.")
            turns = CrowdedSegments(self, self._cube, self.settings.basis, crowding, peak)
            turns.fit(tell)
            if not turns.is_sure:
                log.warning(
                    "Lines or artefacts fill nearly all the bands at some place, so the continuum"
                    " may hold some of the line; select more channels, or give --no-continuum if"
                    " it has been subtracted."
                )
            return turns.groups
        better = look.groups if look.improves_on(groups) else []
        better = self.driver.settled("continuum/again", "line_free_again", better)
        if better:
            self._cube.fit_continuum("continuum/again", better, peak, tell)
        return better or groups

    def _groups(self, look: "LineFreeBands") -> list[list[int]]:
        """Return the line-free bands, or none with the reason in the log."""
        if self.settings.no_continuum or not look.peak:
            return []
        if isinstance(self.run.plan.data_source, ReducedSource):
            log.info("Reduced data get no continuum of their own, so the line's cubes hold it.")
        elif not look.groups:
            log.info(
                "It takes %d bands in 5 %% of the frequency to tell a line from the continuum, so"
                " the line's cubes hold both.",
                LEAST_BANDS,
            )
        elif look.peak < look.line_left:
            log.warning(
                "Too few bands are free of lines to fit a continuum, so the line's cubes hold any"
                " that there is; select more channels."
            )
        else:
            return look.groups
        return []

    def _tune(self, tell: Progress) -> "LineOptions":
        """Return the options with the weights for all runs."""
        from pfb_faceted.pipeline.lines.cube import Tuning
        from pfb_faceted.pipeline.whole_cube import muffin_options
        from pfb_faceted.solvers.lines.solver import TUNED_BANDS, LineOptions

        run = self.run
        options = LineOptions(
            muffin_options(self.settings),
            self.settings.positivity,
            common_variance=self._common_variance,
            outside_reach=run.plan.outside_reach(),
        )
        nband = len(run.plan.bands)
        first = min(max(self._look.fullest - TUNED_BANDS // 2, 0), max(nband - TUNED_BANDS, 0))
        first = self.driver.settled("tuning", "first_tuned_band", first)

        def tune() -> dict[str, Any]:
            held = self._cube.hold(range(first, min(first + TUNED_BANDS, nband)))
            with run.timing("solving"):
                return asdict(held.tuned(self.driver, "tuning", options, tell))

        tuning = Tuning(**on_root(run.world, tune)) if self.settings.is_tuned else Tuning()
        options = tuning.options(options)
        spatial, spectral = options.muffin.weights
        if spatial is not None and spectral is not None:
            log.info(
                "The weights are --spatial-weight %.4g --spectral-weight %.4g.", spatial, spectral
            )
        self._facts |= {
            "spatial_weight": spatial,
            "spectral_weight": spectral,
            "tikhonov": options.muffin.tikhonov or 0.0,
            "tuning": tuning.updates,
        }
        return options

    def _solve_run(
        self, name: str, line_run: LineRun, options: "LineOptions", tell: Progress
    ) -> None:
        """Solve a run and add its bands."""
        run = self.run
        solved, kept = line_run.solved, line_run.kept
        tell(0, "reading")
        held = self._cube.hold(solved)
        with run.timing("solving"):
            solver = held.solve(self.driver, name, options, tell)
        places = [solved.index(band) for band in kept]

        def add(index: int) -> None:
            assert held.add
            held.add(index, solver.model[index])
            run.storage.release()

        with run.timing("imaging"):
            run.threads.map(add, [index for index in places if index in held.channels])
            run.writers["I"].write_ends_within(kept)
        state = solver.state
        noise = [held.unit * state.noise[index] for index in places]
        more = {"rounds": state.rounds, "voxel_iterations": state.voxel_iterations}
        self.endings.note(state, kept, noise, **more)
        self._outside += [
            solved[at]
            for at in places
            if at in held.channels and held.channels[at].sources.is_outside.any()
        ]
        for indices, box in solver.signed_boxes:
            if bands := [
                band for band in kept if solved[indices[0]] <= band <= solved[indices[-1]]
            ]:
                self.endings.signed.append((bands, astuple(box)))

    def report(self) -> dict[str, Any]:
        if bands := self.run.world.gather_lists(self._outside):
            log.info("Subtracted a line outside the image from band %s.", as_ranges(bands))
        return self._cube.report() | {"muffin": self._facts | self._cube.facts}
