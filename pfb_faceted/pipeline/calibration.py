"""What `calibrate` adds to the solves of `hypersara`: intervals, gains and their store."""

import logging
import shutil
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.stokes import label_of
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.instrument.dde_store import MODEL, GainStore, write_store
from pfb_faceted.io.instrument.solution_intervals import FINEST, IntervalGainLookup, scan_intervals
from pfb_faceted.jones.gains import pair_ends, pair_keys
from pfb_faceted.jones.polynomials import exponents
from pfb_faceted.pipeline.earlier_run import GAINS
from pfb_faceted.pipeline.fit import Fit, Method
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.settings import CalibrateSettings
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem
from pfb_faceted.solvers.selfcal.gain_prior import NEW_SCAN, NEW_SET, WITHIN_SCAN
from pfb_faceted.solvers.selfcal.gains import Gains, Slots, polynomial_scale

log = logging.getLogger(__name__)

# Default intervals are merged until an antenna has this SNR in one, over all bands.
_ENOUGH_SNR = 20

# By Stokes parameter, and then by band.
ByParameter = dict[str, dict[int, Visibilities]]


class Calibration:
    """The gains of a run. Construction has the reader note each visibility's interval."""

    def __init__(self, run: ImagingRun, settings: CalibrateSettings) -> None:
        if not isinstance(data_source := run.plan.data_source, MsSource):
            raise OptionError("Reduced data have no antennas; give --ms the Measurement Sets.")
        self.run = run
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

    def choose_intervals(self, visibilities: ByParameter) -> None:
        """Settle the solution intervals, from all that this rank has read. Collective."""
        if not self.settings.interval:
            self._merge_intervals(visibilities)
        shape = len(self.run.plan.bands), sum(each.size for each in self.intervals)
        self._values = np.zeros((*shape, len(exponents(self.settings.dde_degree))), complex)
        self._reference = np.zeros(self._values.shape[2])
        lengths = np.concatenate([each.stop - each.start for each in self.intervals])
        self._seconds = float(np.median(lengths))
        log.info("Solving for gains in %d intervals of about %.0f s.", len(lengths), self._seconds)

    def _merge_intervals(self, visibilities: ByParameter) -> None:
        """Choose between a quarter, a half and the whole of a scan."""
        own = [band for band in visibilities["I"].values() if band.count]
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
        every = [band for bands in visibilities.values() for band in bands.values() if band.count]
        for band in every:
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

    def fit(
        self,
        problem: Problem,
        options: HyperSaraOptions,
        fit_with: Callable[[Method], Fit],
        visibilities: ByParameter,
    ) -> Fit:
        """Solve a sub-cube's I and gains, and give the gains to the other parameters. Collective.

        Args:
            fit_with: drives the problem's solve.
            visibilities: those that are yet to be solved, which are changed in place.
        """
        from pfb_faceted.solvers.selfcal.solver import CalibrationState, calibrating_solver

        gains = Gains(problem, self._slots(), self.settings.dde_degree)
        new_solver = partial(calibrating_solver, problem, options, gains=gains)
        fit = fit_with(Method(new_solver, CalibrationState, gains.state_slices))
        gains.apply()
        bands = problem.partition.assignment.bands
        for stokes in self.run.pol.lstrip("I"):
            for at in problem.partition.own_bands:
                if (band := visibilities[stokes][bands[at]]).count:
                    gains.apply_to(band, at)
        if problem.partition.comm.is_root:
            self._values[bands] = np.where(gains.has_data[..., None], gains.values, np.nan)
            self._reference += gains.reference
        return fit

    def write(self) -> dict[str, Any]:
        """Stage the store, after the model, and return the summary's `gains`. Collective."""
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
        return {
            "intervals": sum(len(each.start) for each in self.intervals),
            "interval": self._seconds,
            "amplitude_rms": float(np.abs(mean).std()),
            "phase_rms_deg": float(np.angle(mean, deg=True).std()),
        }
