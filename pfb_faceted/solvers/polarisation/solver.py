"""The default solver, on the planes of Q and U together, or of one other parameter."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.planes import occupancy
from pfb_faceted.solvers.components.rendering import highest_frequency
from pfb_faceted.solvers.components.stamps import Stamps
from pfb_faceted.solvers.constants import SIGNIFICANCE
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.cell_fit import CellFit
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.diffuse_sky import DiffuseSky, Patches, WholeImage
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver
from pfb_faceted.solvers.hypersara.patch import Patch
from pfb_faceted.solvers.hypersara.states import MajorCycleState, Schedule
from pfb_faceted.solvers.hypersara.waking import SQUARE, Flags
from pfb_faceted.solvers.polarisation.compact_sky import PolarisedCompactSky
from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState
from pfb_faceted.solvers.polarisation.waking import asked_squares
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem
from pfb_faceted.terms.constraint import Constraint
from pfb_faceted.terms.polarised_constraint import PolarisedConstraint

# The least side of an image that is solved on patches. Polarised emission fills less of it than I.
_LEAST_SPARSE_SIDE = 256
# Far above any flux, in units in which the visibilities are about one.
_UNBOUNDED = 1e18


class Room:
    """How much diffuse polarisation each pixel may hold. Construction is collective.

    Attributes:
        count: the parameters: two for Q and U, and otherwise one.
        possible: the squares that I and the mask allow.
    """

    def __init__(self, problem: Problem, guide: Guide, state: PolarisedState, count: int) -> None:
        self._problem = problem
        self._guide = guide
        self._state = state
        self.count = count
        shapes = guide.components.shapes
        self._stamps = Stamps(shapes, problem.grid.shape, highest_frequency(problem))
        squares = np.zeros([-(-size // SQUARE) for size in problem.grid.shape])
        for plane in guide.diffuse:
            squares += occupancy(plane, SQUARE)
        np.add.at(squares, tuple((np.rint(shapes[:, :2]) // SQUARE).astype(int).T), 1)
        self.possible = (problem.partition.comm.sum(squares) > 0) | (not guide.is_bound)

    @property
    def awake(self) -> Flags:
        flags = np.zeros(self.possible.shape, bool)
        flags.flat[self._state.awake] = True
        return flags

    def fill(self, patch: Patch, bounds: Float32Array) -> None:
        """Set a patch's (own band, y, x) bounds.

        Under a component there is room too, for as much of its I as is not polarised.
        """
        problem = self._problem
        whole = problem.grid.box
        awake = patch.box.view(self.awake.repeat(SQUARE, 0).repeat(SQUARE, 1), whole)
        intensity = np.abs(self._guide.components.fluxes) / problem.unit
        fluxes = np.reshape(
            [row[5:] for row in self._state.components], (*intensity.shape, self.count)
        )
        left = np.maximum(intensity - np.linalg.norm(fluxes, axis=2), 0)
        for band, bound in enumerate(bounds):
            bound[...] = _UNBOUNDED
            if self._guide.is_bound:
                bound[...] = 0
                number = problem.partition.own_bands[self.count * band] // self.count
                self._stamps.add(left[:, number], bound, patch.box)
                np.maximum(bound, 0, out=bound)
                bound += patch.box.view(self._guide.diffuse[band], whole) / np.float32(problem.unit)
            bound *= awake & patch.problem.allowed(self.count * band)


class PolarisedPatch(Patch):
    """Its pixels are shrunk and bounded by their polarised intensity."""

    def __init__(
        self,
        room: Room,
        problem: Problem,
        options: HyperSaraOptions,
        fits: Mapping[int, CellFit],
        state: MajorCycleState,
    ) -> None:
        self._room = room
        super().__init__(problem, options, fits, state)

    def _new_constraint(self) -> Constraint:
        self._constraint = PolarisedConstraint(self.problem.partition, self._room.count)
        return self._constraint

    def _magnitudes(self, planes: Float32Array) -> Float32Array:
        count = self._room.count
        norms = np.linalg.norm(planes.reshape(-1, count, *planes.shape[1:]), axis=1)
        return norms.repeat(count, axis=0)

    def fit_knots(self) -> None:
        """A factor that is common to all the planes cannot mend their angles."""

    def set_strengths_and_step(self, schedule: Schedule) -> None:
        super().set_strengths_and_step(schedule)
        self._room.fill(self, self._constraint.bound)


def _share_noise(of_q: Band, of_u: Band) -> None:
    """Give Q and U of a band one thermal noise, unless their data say that it differs.

    Two estimates would differ by chance, and then the result would depend on the zero of the angle.
    """
    pair = of_q, of_u
    variances = np.array([band.misfit.band_variance for band in pair])
    freedom = np.array([band.misfit.degrees_of_freedom.sum() for band in pair]) + 1e-9
    if abs(np.log(variances[0] / variances[1])) > SIGNIFICANCE * np.sqrt(np.sum(1 / freedom)):
        return
    pooled = float(np.average(variances, weights=freedom))
    for band, variance in zip(pair, variances, strict=True):
        scaled = band.misfit.thermal_variance * pooled / variance
        band.misfit = replace(band.misfit, thermal_variance=scaled)
        band.view.weigh(pooled)


class PolarisedSolver(MajorCycleSolver):
    """Minimises the objective of `MajorCycleSolver`, with signed planes that I bounds.

    Args:
        count: the parameters: two for Q and U, and otherwise one.
    """

    state_type = PolarisedState
    state: PolarisedState
    compact: PolarisedCompactSky

    def __init__(
        self,
        problem: Problem,
        options: HyperSaraOptions,
        guide: Guide,
        count: int,
        state: PolarisedState,
    ) -> None:
        self._guide = guide
        self._room = Room(problem, guide, state, count)
        options = replace(options, lower_bound=None, lifts_positivity=False, warm_start=True)
        super().__init__(problem, options, state)

    def _is_large(self) -> bool:
        return min(self.problem.grid.shape) >= _LEAST_SPARSE_SIDE

    def _new_diffuse(self) -> DiffuseSky:
        given = self.problem, self.options, self.bands, self.state
        new_patch = partial(PolarisedPatch, self._room)
        if self.state.is_sparse:
            return Patches(*given, new_patch, lambda _: self._room.awake)
        return WholeImage(*given, new_patch)

    def _new_compact(self) -> CompactSky:
        given = self._of_data, self.bands, self.state, self.options
        return PolarisedCompactSky(*given, self._guide, self._room.count)

    def _measure(self, planes: Float32Array) -> None:
        self.compact.prepare_residual(planes)
        super()._measure(planes)
        if self._room.count == 2:
            for index, band in self.bands.items():
                if index % 2 == 0 and index + 1 in self.bands:
                    _share_noise(band, self.bands[index + 1])

    def _tries_slopes(self) -> bool:
        return False

    def _adopt(self, planes: Float32Array) -> None:
        if self._may_grow:
            self._on_data_workers(self._wake)
        super()._adopt(planes)

    def _wake(self) -> None:
        inside = self.compact.inside
        views = {index: band.view for index, band in self.bands.items()}
        variances = {index: band.misfit.band_variance for index, band in self.bands.items()}
        asked = asked_squares(self._of_data, views, inside.images()[0], variances, inside.beam)
        awake = self._room.awake | (asked & self._room.possible)
        self.state.awake = np.flatnonzero(awake).tolist()

    def _active(self) -> list[Patch]:
        return super()._active() if self.state.awake else []
