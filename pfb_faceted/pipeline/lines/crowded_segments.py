"""Fitting the continuum where nearly every band holds a line, as in a group of galaxies."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.pipeline.deconvolution import Deconvolution
from pfb_faceted.pipeline.driver import on_root
from pfb_faceted.pipeline.lines.cube import HeldBands, LineCube
from pfb_faceted.pipeline.lines.line_free_bands import Crowding
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.solvers.lines.baseline import Baselines, through_beam
from pfb_faceted.solvers.lines.binned_line import BinnedLine
from pfb_faceted.solvers.lines.detection import threshold_for
from pfb_faceted.solvers.lines.solver import LineOptions
from pfb_faceted.solvers.lines.usable_bins import absorbed_bins, quiet_bins
from pfb_faceted.solvers.muffin.solver import FIRST_WEIGHTS, MuffinOptions

_MOST_TURNS = 8
# Whatever the priors took from the line would stay in the continuum, so the weights are this share
# of the usual first ones. The mask does most of their work.
_WEIGHTS = 0.1
_ITERATIONS = 40
# The line has settled when its mean over the bins changes by under this share, or by the noise.
_SETTLED = 0.025


@dataclass(frozen=True)
class _Outcome:
    """What one turn has made of a segment.

    Attributes:
        bands: those to fit the continuum to.
        change: the greatest one of the line's mean over the bins, over a bin's noise.
        has_settled: whether that hardly matters.
        is_doubtful: whether it fills nearly all the bins somewhere, or those bands hold absorption.
    """

    bands: list[int]
    change: float
    has_settled: bool
    is_doubtful: bool


class CrowdedSegments:
    """Fits the continuum and the line by turns, each to the data less the other.

    The continuum first takes the line's mean over the bands. But the line's model is positive, and
    at any one place it fills only some of the bins, so each turn takes most of that mean back.

    Args:
        owner: has the run and its driver.
        basis: that of the line's spatial prior.
        peak: the continuum's, over its noise.

    Attributes:
        groups: the bands to which the continuum's planes have been fitted.
        is_sure: whether the two have been told apart everywhere.
    """

    def __init__(
        self, owner: Deconvolution, cube: LineCube, basis: str, crowding: Crowding, peak: float
    ) -> None:
        self._run = run = owner.run
        self._driver = owner.driver
        self._cube = cube
        self._basis = basis
        self._crowding = crowding
        self._peak = peak
        self._names = (f"turn/{number}" for number in count())
        self._bins = [each for bins in crowding.segments for each in bins]
        self._line = BinnedLine([], run.plan.grid.shape, np.zeros(0, np.intp), np.zeros(0, "f4"))
        every_band = [np.concatenate(bins).tolist() for bins in crowding.segments]
        self.groups = crowding.groups_with(every_band)
        self.is_sure = False

    def fit(self, tell: Progress) -> None:
        """Fit the cube's continuum. Collective."""
        self._fit_continuum(tell)
        changes: list[float] = []
        for _ in range(_MOST_TURNS):
            outcomes = self._solve_line(tell)
            has_settled = all(each.has_settled for each in outcomes)
            change = max(each.change for each in outcomes)
            # The second step may be the longest, if the first has left out bins with absorption.
            is_running_away = len(changes) > 1 and change > max(*changes, 1)
            if is_running_away:
                break
            changes.append(change)
            self.groups = self._crowding.groups_with([each.bands for each in outcomes])
            self._fit_continuum(tell)
            if has_settled:
                self.is_sure = not any(each.is_doubtful for each in outcomes)
                break

    def _fit_continuum(self, tell: Progress) -> None:
        self._cube.fit_continuum(next(self._names), self.groups, self._peak, tell, self._line)

    def _solve_line(self, tell: Progress) -> list[_Outcome]:
        """Solve the segments on the root, and share the line."""
        world = self._run.world
        segments = self._crowding.segments
        names = [next(self._names) for _ in segments]
        voxels = [np.zeros(0, np.intp)]
        fluxes = [np.zeros(0, np.float32)]

        def solve_each() -> Iterator[dict[str, Any]]:
            first = 0
            for name, bins in zip(names, segments, strict=True):
                model, outcome = self._solve_segment(name, range(first, first + len(bins)), tell)
                has_flux = np.flatnonzero(model)
                voxels.append(first * model[0].size + has_flux)
                fluxes.append(model.reshape(-1)[has_flux])
                first += len(bins)
                yield asdict(outcome)

        outcomes = on_root(world, lambda: list(solve_each()))
        self._line = replace(
            self._line,
            bins=self._bins,
            voxels=world.concatenate(np.concatenate(voxels)),
            fluxes=world.concatenate(np.concatenate(fluxes)),
        )
        return [_Outcome(**each) for each in outcomes]

    def _solve_segment(
        self, name: str, own: range, tell: Progress
    ) -> tuple[Float32Array, _Outcome]:
        """Return the (bin, y, x) line of some bins in Jy/pixel."""
        run = self._run
        bins = [self._bins[at] for at in own]
        held = self._cube.hold_bins(bins, self._peak)
        spatial, spectral = (_WEIGHTS * each for each in FIRST_WEIGHTS)
        muffin = MuffinOptions(
            basis=self._basis, first_weights=(spatial, spectral), iterations=_ITERATIONS
        )
        reach = run.plan.outside_reach()
        options = LineOptions(muffin, "on", common_variance=1 / len(bins), outside_reach=reach)
        with run.timing("solving"):
            solver = held.solve(self._driver, name, options, tell)
            noise = held.unit * np.array(solver.state.noise)
            model = np.float32(held.unit) * solver.model
            return model, self._correct(model, held, noise, own)

    def _correct(
        self, model: Float32Array, held: HeldBands, noise: Float64Array, own: range
    ) -> _Outcome:
        """Correct the (bin, y, x) model of some bins in place, given their (bin,) noise."""
        beam = float(np.median([each.beam for each in held.channels.values()]))
        restored = np.zeros(model.shape, np.float32)
        for at, channel in held.channels.items():
            restored[at] = through_beam(model[at], beam) + np.float32(held.unit) * channel.image()
        noise = noise * ~absorbed_bins(restored, noise)
        baselines = Baselines(noise, beam, self._crowding.planes)
        before = np.array([self._line.plane(at) for at in own])
        is_full = baselines.correct(model, before)
        change, has_settled = _change(model, before, baselines)
        # Until the line is fitted, it may pass for noise.
        used = np.flatnonzero(quiet_bins(noise) if has_settled else noise)
        bands = [band for at in used for band in self._bins[own[at]]]
        troughs = -restored.min(axis=(1, 2))[used]
        least = (threshold_for(restored) + 2 * change) * noise[used]
        has_trough = bool(np.any(troughs > np.maximum(least, _SETTLED * restored.max())))
        return _Outcome(bands, change, has_settled, is_full or has_trough)


def _change(model: Float32Array, before: Float32Array, baselines: Baselines) -> tuple[float, bool]:
    """Return `_Outcome.change` and `has_settled` of a (bin, y, x) line."""
    is_used = baselines.noise > 0
    shares = is_used / is_used.sum() / np.median(baselines.noise[is_used])
    mean, old_mean = (
        through_beam(np.tensordot(shares.astype(np.float32), each, 1), baselines.beam)
        for each in (model, before)
    )
    change = float(np.abs(mean - old_mean).max())
    is_peak_alike = change <= max(1, _SETTLED * mean.max())
    is_flux_alike = abs(mean.sum() - old_mean.sum()) <= _SETTLED * abs(mean.sum())
    return change, bool(is_peak_alike and is_flux_alike)
