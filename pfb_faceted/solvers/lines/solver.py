"""The rounds in which the line of one run of channels is found and fitted."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.constants import SIGNIFICANCE, STEADY
from pfb_faceted.solvers.lines.bright_points import add_points, refit
from pfb_faceted.solvers.lines.channel import Channel
from pfb_faceted.solvers.lines.detection import Detections
from pfb_faceted.solvers.lines.outside import add_outside
from pfb_faceted.solvers.lines.region_data import RegionData
from pfb_faceted.solvers.lines.regions import Region, fullest_part, regions_of
from pfb_faceted.solvers.lines.scales import Mask
from pfb_faceted.solvers.lines.search import search
from pfb_faceted.solvers.muffin.quadratic import Quadratic
from pfb_faceted.solvers.muffin.solver import (
    LEAST_WEIGHTS,
    TOLERANCE,
    MuffinOptions,
    MuffinSolver,
    MuffinState,
)
from pfb_faceted.solvers.state import SolverState

# Rounds that only clear the sidelobes need few iterations. Those after them fit the line in full.
MOST_CLEARINGS = 8
CLEARING_ITERATIONS = 20
MOST_FITS = 4
# The bands, and the side in pixels, of the part on which ADA-PT tunes the weights.
TUNED_BANDS = 16
TUNED_SIDE = 48
# Emission that fills this share of a cube has no empty sky around it, only its fainter parts.
_FULL = 1 / 4
# The most by which a band's model is scaled up, to give back what the priors have taken.
_MOST_UNSHRINKING = 1.2
# Where they have taken more, the region is solved again with this share of the tuned weights.
_WEAKER = 1 / 4


@dataclass(frozen=True)
class LineOptions:
    """The choices that shape the solve of a run.

    Attributes:
        muffin: those of each region's solve.
        positivity: auto, on or off.
        tunes: whether the solve is only to tune the weights, on a small part.
        tuned_noise: the noise in Jy/beam for which each weight was tuned; zero for a given one.
        common_variance: as in `Instrument`.
        outside_reach: the direction cosine out to which sources are sought beyond the image.
    """

    muffin: MuffinOptions
    positivity: str = "auto"
    tunes: bool = False
    tuned_noise: tuple[float, float] = (0.0, 0.0)
    common_variance: float = 0.0
    outside_reach: float = 0.0


@dataclass
class LineState(SolverState):
    """The state of a run. Its `steps` and `cycles` are those of the regions' solves.

    Attributes:
        rounds: those that have begun.
        fits: those of them that do more than clear the sidelobes.
        regions: `Region.row` of those that hold the model.
        waiting: likewise of those that this round has yet to solve, the present one first.
        region_state: the present one's stored `MuffinState`, once its solve has begun.
        weakening: the factor on its tuned weights.
        tuned: that of the tuning, once it has ended.
        tuned_noise: the noise of the part that was tuned.
        voxel_iterations: the sum over the iterations of the voxels that they have worked on.
        sources: the band's position, the shape and the flux of each of the channels' `sources`.
        searched: the bands that have shown no source outside the image.
    """

    rounds: int = 0
    fits: int = 0
    regions: list[list[int]] = field(default_factory=list)
    waiting: list[list[int]] = field(default_factory=list)
    region_state: dict[str, Any] = field(default_factory=dict)
    weakening: float = 1.0
    tuned: dict[str, Any] = field(default_factory=dict)
    tuned_noise: float = 0.0
    voxel_iterations: int = 0
    sources: list[list[float]] = field(default_factory=list)
    searched: list[int] = field(default_factory=list)


class LineSolver:
    """Alternates between finding the voxels that hold a line, and MUFFIN on boxes around them.

    The first rounds fit only what stands above the sidelobes, and draw the mask afresh each time.
    Once noise sets the limit, rounds add to the mask, until it and the weights stay as they are.
    Each round begins with the channels' `sources`: bright points, and lines outside the image.

    Args:
        partition: that of one process, on the run's bands.
        channels: the bands that have data, by position.
        unit: the flux of one unit, in Jy.
        allowed: returns a band's (y, x) pixels that may hold flux, by position.
        state: a new or a saved one, which is updated in place.
        fill: loads the saved values into state slices, if the solve is resumed.

    Attributes:
        model: the (band, y, x) line, without the channels' `sources`.
        mask, signed: its voxels that may hold flux, and those that may be negative.
    """

    def __init__(
        self,
        partition: Partition,
        channels: Mapping[int, Channel],
        unit: float,
        allowed: Callable[[int], Mask] | None,
        options: LineOptions,
        state: LineState,
        fill: Callable[[Iterable[StateSlice]], None],
    ) -> None:
        self._partition = partition
        self._channels = channels
        self._unit = unit
        self._allowed = allowed
        self._options = options
        self.state = state
        shape = partition.nband, *partition.image.shape
        self.model = partition.zeros(*shape, is_sparse=True)
        self.mask = np.zeros(shape, bool)
        self.signed = np.zeros(shape, bool)
        self._solver: MuffinSolver | None = None
        fill(self.state_slices())
        for index, channel in channels.items():
            rows = [row[1:] for row in state.sources if row[0] == index]
            channel.sources = Components.from_rows(rows, 1)
        self._measure(channels)
        if state.region_state:
            self._solver = self._new_solver(MuffinState.from_stored(state.region_state))

    @property
    def regions(self) -> list[Region]:
        return list(map(Region.from_row, self.state.regions))

    def state_slices(self) -> Iterator[StateSlice]:
        for number, region in enumerate(self.regions):
            for name, cube in (("model", self.model), ("mask", self.mask), ("signed", self.signed)):
                yield StateSlice(f"region/{number}/{name}", (0, 0, 0), region.view(cube))
        for index, channel in self._channels.items():
            yield from (each.under(f"data/{index}") for each in channel.state_slices())
        if self._solver:
            yield from (each.under("muffin") for each in self._solver.state_slices())

    def advance(self) -> None:
        """Begin a round, or run one iteration on the present region."""
        state = self.state
        if not state.waiting:
            self._begin_round()
            return
        solver = self._solver = self._solver or self._new_solver(MuffinState())
        solver.advance()
        state.iterations += 1
        state.voxel_iterations += solver.partition.nband * solver.partition.image.size
        state.steps = solver.state.steps
        state.cycles += not state.steps
        state.region_state = asdict(solver.state)
        if solver.state.finished or (self._is_tuning and not solver.is_tuning):
            self._end_region(solver)

    @property
    def _is_tuning(self) -> bool:
        return self._options.tunes and self.state.fits > 0

    def _each(self, task: Callable[[Channel], Any], indices: Iterable[int]) -> dict[int, Any]:
        """Run a task on the threads, for those of some bands that have data."""
        own = [index for index in indices if index in self._channels]
        outcomes = self._partition.threads.map(lambda index: task(self._channels[index]), own)
        return dict(zip(own, outcomes, strict=True))

    def _measure(self, indices: Iterable[int]) -> None:
        def measure(index: int) -> None:
            channel = self._channels[index]
            channel.measure(self.model[index])
            if self._options.muffin.noise:
                channel.noise = self._options.muffin.noise / self._unit

        self._partition.threads.map(measure, [each for each in indices if each in self._channels])

    def _begin_round(self) -> None:
        state = self.state
        channels = self._channels
        state.converged = state.converged or not state.fits
        if not channels:
            self._finish()
            return
        moved = self._fit_sources()
        # A band that had seemed noisier has had too little weight.
        for index, channel in channels.items():
            if state.noise and channel.believed(state.noise[index] / channel.noise) > STEADY:
                moved.add(index)
        self._note_noise()
        # An unfitted line must not pass for noise or bad data.
        is_quiet = [i for i, each in channels.items() if state.fits or each.misfit < STEADY]
        changed = self._each(lambda each: each.learn_blocks(), is_quiet)
        found = search(
            self._partition,
            channels,
            self.model,
            self.regions,
            self._options.common_variance,
            is_fitted=state.fits > 0,
        )
        is_new = self._draw_mask(found)
        unfitted = is_new if state.fits else self.mask
        is_fitted = [index for index in channels if not unfitted[index].any()]
        also_changed = self._each(lambda each: each.learn_baseline_scans(), is_fitted)
        reweighted = {i for each in (changed, also_changed) for i, value in each.items() if value}
        reweighted |= moved
        state.record(float(np.mean([each.misfit for each in channels.values()])))
        if state.fits == MOST_FITS:
            self._finish()
            return
        regions = regions_of(self.mask, next(iter(channels.values())).box_around)
        state.regions = [each.row() for each in regions]
        if state.fits:
            regions = [e for e in regions if e.view(is_new).any() or reweighted & set(e.bands)]
        if state.fits or not (found.is_limited and is_new.any() and state.rounds < MOST_CLEARINGS):
            state.fits += 1
        if self._is_tuning and regions:
            regions = [self._part_to_tune()]
        state.waiting = [each.row() for each in regions]
        state.rounds += 1
        if not regions and (self._options.tunes or not any(also_changed.values())):
            self._finish()

    def _fit_sources(self) -> set[int]:
        """Fit the channels' sources, and add to them. Return the bands that this changes much."""
        state = self.state
        options = self._options
        channels = self._channels

        def fit(index: int) -> bool:
            channel = channels[index]
            had_any = len(channel.sources) > 0
            has_moved = refit(channel)
            if had_any:
                channel.measure(self.model[index])
            # Between the pixels a point has negative lobes.
            if options.positivity == "on":
                return has_moved
            allowed = self._allowed(index) if self._allowed else True
            return add_points(channel, self.model[index], allowed) or has_moved

        moved = self._partition.threads.map(fit, channels)
        may_search = options.outside_reach and state.rounds < MOST_CLEARINGS
        if may_search and add_outside(channels, options.outside_reach, state.searched):
            # The pixels have been fitted to its sidelobes.
            for region in self.regions:
                region.view(self.model)[...] = 0
            state.fits = 0
            state.converged = True
            self._measure(channels)
            self._partition.threads.map(fit, channels)
        state.sources = [[at, *row] for at, each in channels.items() for row in each.sources.rows()]
        # As after a checkpoint.
        self._measure(at for at, each in channels.items() if len(each.sources))
        return {index for index, has_moved in zip(channels, moved, strict=True) if has_moved}

    def _finish(self) -> None:
        self.state.finished = True
        self._note_noise()

    def _note_noise(self) -> None:
        state = self.state
        state.noise = [
            self._channels[index].noise if index in self._channels else 0.0
            for index in range(self._partition.nband)
        ]

    def _draw_mask(self, found: Detections) -> Mask:
        """Update the masks and the model. Return the significant voxels that they had lacked."""
        positivity = self._options.positivity
        is_new = found.peaks & ~self.mask
        line = found.line
        if line.mean() > _FULL:
            line[...] = True
        if positivity != "on":
            for cube in (line, found.absorption, found.troughs):
                cube |= found.within_emission
            is_new |= found.troughs & ~self.signed
        for index in range(len(line)):
            is_allowed = index in self._channels and (
                self._allowed(index) if self._allowed else True
            )
            for cube in (is_new, line, found.absorption):
                cube[index] &= is_allowed
        if self.state.fits:
            if not is_new.any() or self.state.fits == MOST_FITS:
                return is_new
            line |= self.mask
        else:
            self.signed[...] = False
        self.mask = line
        if positivity != "on":
            self.signed |= self.mask if positivity == "off" else found.absorption
        trimmed = set()
        for region in self.regions:
            part = region.view(self.model)
            is_dropped = (part != 0) & ~region.view(self.mask)
            is_dropped |= (part < 0) & ~region.view(self.signed)
            part[is_dropped] = 0
            trimmed |= set((region.first + np.flatnonzero(is_dropped.any(axis=(1, 2)))).tolist())
        self._measure(sorted(trimmed))
        return is_new

    def _part_to_tune(self) -> Region:
        part = fullest_part(self.mask, TUNED_BANDS, TUNED_SIDE)
        bands = part.first + np.flatnonzero(part.view(self.mask).any(axis=(1, 2)))
        box = next(iter(self._channels.values())).box_around(part.box)
        return Region(int(bands[0]), int(bands[-1]) + 1, box)

    def _new_solver(self, state: MuffinState) -> MuffinSolver:
        region = Region.from_row(self.state.waiting[0])
        threads = self._partition.threads
        data = RegionData(
            self._channels, self.model, region, threads, self._unit, is_fitted=self.state.fits > 0
        )
        options = self._options.muffin
        believed = next(iter(self._channels.values())).believed
        spatial, spectral = (
            weight * self.state.weakening * believed(self._unit * data.noise / noise)
            if weight and noise
            else weight
            for weight, noise in zip(options.weights, self._options.tuned_noise, strict=True)
        )
        options = replace(
            options,
            weights=(spatial, spectral),
            tunes=self._is_tuning,
            is_part=True,
        )
        if not self.state.fits:
            most = min(options.iterations or CLEARING_ITERATIONS, CLEARING_ITERATIONS)
            options = replace(options, iterations=most)
        start = region.view(self.model) if region.view(self.model).any() else None
        # The solve of a very bright line must go on until its changes are lost in the noise.
        peak = float(np.abs(region.view(self.model)).max())
        if not options.tolerance and data.noise < TOLERANCE * peak:
            options = replace(options, tolerance=data.noise / peak)
        allowed = list(region.view(self.mask))
        return MuffinSolver(data, options, allowed, state, list(region.view(self.signed)), start)

    def _end_region(self, solver: MuffinSolver) -> None:
        state = self.state
        region = Region.from_row(state.waiting.pop(0))
        state.region_state = {}
        state.steps = 0
        self._solver = None
        if self._is_tuning:
            state.tuned = asdict(solver.state)
            state.tuned_noise = solver.data.noise
            self._finish()
            return
        # Weights that suit the line on which they were tuned may leave nothing of a fainter one.
        may_weaken = any(self._options.tuned_noise) and state.weakening > LEAST_WEIGHTS
        if state.fits and may_weaken and _is_starved(solver, region.view(self.mask)):
            state.weakening *= _WEAKER
            state.waiting.insert(0, region.row())
        else:
            state.weakening = 1.0
            state.converged = state.converged and (solver.state.converged or not state.fits)
        for index, plane in enumerate(region.view(self.model)):
            plane[...] = solver.plane(index)
            if fit := solver.data.fits.get(index):
                plane *= np.float32(_unshrinking(fit, plane))
        self._measure(region.bands)

    @property
    def signed_boxes(self) -> list[tuple[range, Box]]:
        """The bands and the box around each part of the cube where positivity has been lifted."""
        if self._options.positivity != "auto":
            return []
        signed = self.signed.copy() if self.state.sources else self.signed
        for index, channel in self._channels.items():
            sources = channel.sources
            places = sources.positions[(sources.fluxes[:, 0] < 0) & ~sources.is_outside]
            for row, column in places.clip(0).astype(int).tolist():
                signed[index, row : row + 2, column : column + 2] = True
        if not signed.any():
            return []
        return [
            (
                range(bands.start, bands.stop),
                Box(rows.start, rows.stop, columns.start, columns.stop),
            )
            for bands, rows, columns in ndimage.find_objects(ndimage.label(signed)[0])
        ]

    @property
    def progress(self) -> float:
        """The estimated fraction of the work done."""
        return self.state.iterations / (self.state.iterations + 100)

    @property
    def status(self) -> str:
        if self._solver and self._is_tuning:
            return self._solver.status
        return f"round {self.state.rounds}, misfit over noise {self.state.misfit:.4g}"


def _is_starved(solver: MuffinSolver, mask: Mask) -> bool:
    """Tell whether a (band, y, x) mask holds far more flux than `_unshrinking` can give back."""
    sums = np.zeros(3)
    for index, fit in solver.data.fits.items():
        model, plateau = map(fit.operator.forward, (solver.plane(index), mask[index].astype("f4")))
        pairs = (model, model), (plateau, plateau), (plateau, fit.target - model)
        sums += [fit.product(*pair) for pair in pairs]
    of_model, of_plateau, match = sums.tolist()
    least = max(SIGNIFICANCE * solver.data.noise, (_MOST_UNSHRINKING - 1) * of_model**0.5)
    return bool(abs(match) > least * of_plateau**0.5)


def _unshrinking(fit: Quadratic, plane: Float32Array) -> float:
    """Return the factor on a (y, x) model that fits its data best, within limits."""
    if not plane.any():
        return 1.0
    predicted = fit.operator.forward(plane)
    best = fit.product(predicted, fit.target) / (fit.product(predicted, predicted) or np.inf)
    return float(np.clip(best, 1, _MOST_UNSHRINKING))
