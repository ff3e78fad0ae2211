"""`calibrate`: the image and the antennas' gains together."""

import logging
import shutil
from functools import partial
from typing import Any

import numpy as np

from pfb_faceted.commands.hypersara import SubcubeDeconvolution
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.stokes import label_of
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.instrument.dde_store import MODEL, GainStore, write_store
from pfb_faceted.io.instrument.solution_intervals import FINEST, IntervalGainLookup, scan_intervals
from pfb_faceted.operators.measurement import gain_basis
from pfb_faceted.operators.measurement.gain_basis import exponents, pair_ends, pair_keys
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.earlier_run import GAINS
from pfb_faceted.pipeline.image_writer import ImageWriter
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.intervals import in_intervals
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.resuming import SubcubeCheckpoint, as_begun
from pfb_faceted.pipeline.solve_loop import Method, Solution, solve
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.settings import CalibrateSettings
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.solvers.selfcal.gain_prior import NEW_SCAN, NEW_SET, WITHIN_SCAN
from pfb_faceted.solvers.selfcal.gains import Gains, Slots, polynomial_scale

log = logging.getLogger(__name__)

# Default intervals are merged until an antenna has this SNR in one, over all bands.
_ENOUGH_SNR = 20


def calibrate(settings: CalibrateSettings, progress: Progress = no_progress) -> Result:
    """Write the outputs of `hypersara`, and the gains as PREFIX.dde."""
    ranks = world()

    def run(own: CalibrateSettings, tell: Progress) -> Result:
        own = as_begun(own)
        return _Calibration(ImagingRun("calibrate", own, ranks, "fast"), own).go(tell)

    with ranks.guard():
        return in_intervals("calibrate", settings, ranks, run, progress)


def _apply(gains: Gains, visibilities: Visibilities, band: int) -> None:
    """Give another Stokes parameter the gains of one of the sub-cube's bands."""
    if not visibilities.count:
        return
    assert visibilities.effects
    products = gain_basis.polynomial_products(gains._degree)
    gain_basis.set_gains(
        visibilities, gains.values[band, :, :, None], products, gains.reference, None
    )
    visibilities.effects.screens = gains.screens() if gains.directions.any() else None


class _Calibration(SubcubeDeconvolution):
    def __init__(self, run: ImagingRun, settings: CalibrateSettings) -> None:
        if not isinstance(data_source := run.plan.data_source, MsSource):
            raise OptionError("Reduced data have no antennas; give --ms the Measurement Sets.")
        self.settings = settings
        parts = data_source.observation.parts
        intervals = {
            ms: scan_intervals([part for part in parts if part.ms is ms], settings.interval)
            for ms in dict.fromkeys(part.ms for part in parts)
        }
        self.intervals = list(intervals.values())
        for plan in (run.plan, *run.plans.values()):
            assert isinstance(plan.data_source, MsSource)
            plan.data_source.gain_lookup = IntervalGainLookup(intervals)
        super().__init__(run, settings)

    def read(self) -> None:
        super().read()
        if not self.settings.interval:
            self._merge_intervals()
        shape = len(self.run.plan.bands), sum(each.size for each in self.intervals)
        self._values = np.zeros((*shape, len(exponents(self.settings.dde_degree))), complex)
        self._reference = np.zeros(self._values.shape[2])
        lengths = np.concatenate([each.stop - each.start for each in self.intervals])
        self._seconds = float(np.median(lengths))
        log.info("Solving for gains in %d intervals of about %.0f s.", len(lengths), self._seconds)

    def _merge_intervals(self) -> None:
        """Choose between a quarter, a half and the whole of a scan."""
        own = [band for band in self.visibilities.values() if band.count]
        powers = self.run.threads.map(self._signal_power, own)
        total = self.run.world.sum(
            sum(p * band.band_comm.is_root for p, band in zip(powers, own, strict=True))
        )
        snr = np.sqrt(2 * total / sum(each.size for each in self.intervals))
        factor = next((n for n in (1, 2) if snr * n**0.5 >= _ENOUGH_SNR), FINEST)
        slots = self._slots()
        self.intervals = [each.merged(factor) for each in self.intervals]
        coarse = self._slots()
        firsts = np.searchsorted(coarse.intervals, np.arange(len(coarse.gaps)))
        merged_slots = firsts[slots.intervals // factor] + slots.antennas
        if factor == 1:
            return
        others = (band for bands in self.others.values() for band in bands.values() if band.count)
        for band in (*own, *others):
            assert band.effects
            gain_pairs = band.effects.gain_pairs
            assert gain_pairs
            keys = pair_keys(*(merged_slots[end] for end in pair_ends(gain_pairs.keys)))
            band.effects.gain_pairs = band.grouped(partial(gain_pairs.spread, keys))

    def _signal_power(self, visibilities: Visibilities) -> float:
        """Return the sum of the visibilities' squared SNRs."""
        from pfb_faceted.solvers.noise.estimate import NoiseMeter

        misfit = NoiseMeter(self.run.plan.grid, visibilities).measure(
            visibilities.vis, visibilities.weight
        )
        return visibilities.count * max(misfit.band_total / misfit.band_variance - 1, 0)

    def _slots(self) -> Slots:
        gaps = [
            [NEW_SET, *np.where(np.diff(each.scans), NEW_SCAN, WITHIN_SCAN)]
            for each in self.intervals
        ]
        widths = [len(each.antennas) for each in self.intervals for _ in each.start]
        antennas = np.concatenate([np.arange(width) for width in widths])
        return Slots(np.concatenate(gaps), np.repeat(np.arange(len(widths)), widths), antennas)

    def solve_subcube(
        self, problem: Problem, checkpoint: SubcubeCheckpoint, tell: Progress
    ) -> Solution | None:
        from pfb_faceted.solvers.selfcal.solver import CalibrationState, calibrating_solver

        gains = Gains(problem, self._slots(), self.settings.dde_degree)

        new_solver = partial(calibrating_solver, problem, self.options, gains=gains)
        method = Method(new_solver, CalibrationState, gains.state_slices)
        if solution := solve(problem, method, self.checkpoint_policy, checkpoint, tell):
            gains.apply()
            for at in problem.partition.own_bands:
                for bands in self.others.values():
                    _apply(gains, bands[problem.partition.assignment.bands[at]], at)
            if problem.partition.comm.is_root:
                known = np.where(gains.has_data[..., None], gains.values, np.nan)
                self._values[problem.partition.assignment.bands] = known
                self._reference += gains.reference
        return solution

    def report(self, writer: ImageWriter) -> dict[str, Any]:
        run = self.run
        values = run.world.sum(self._values.view(float))
        reference = run.world.sum(self._reference)
        gains = values.view(complex).astype(np.complex64)
        reference = reference / reference[0]
        pieces = np.split(gains, np.cumsum([each.size for each in self.intervals])[:-1], axis=1)
        if run.world.is_root:
            tables = [
                piece.reshape(len(gains), len(own.start), len(own.antennas), -1)
                for piece, own in zip(pieces, self.intervals, strict=True)
            ]
            basis = (
                self.settings.dde_degree,
                run.plan.coordinates.centre,
                polynomial_scale(run.plan.grid),
            )
            store = GainStore(*basis, reference, run.plan.bands.centre, self.intervals, tables)
            write_store(folder := run.outputs.staged(GAINS), store)
            if "I" in run.pol:
                model = run.outputs.staged(f"-cube{label_of('I', run.pol)}-model.fits")
                shutil.copyfile(model, folder / MODEL)
        mean = gains @ reference
        mean = mean[np.isfinite(mean)]
        facts = {
            "intervals": sum(len(each.start) for each in self.intervals),
            "interval": self._seconds,
            "amplitude_rms": float(np.abs(mean).std()),
            "phase_rms_deg": float(np.angle(mean, deg=True).std()),
        }
        return super().report(writer) | {"gains": facts}
