"""The diffuse emission of Q, U and V, which is signed, and seldom brighter than I."""

from collections.abc import Mapping

import numpy as np

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.planes import occupancy
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.rendering import highest_frequency
from pfb_faceted.solvers.components.stamps import Stamps
from pfb_faceted.solvers.constants import FIRST_REWEIGHTING
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.cycle import Cycle
from pfb_faceted.solvers.hypersara.waking import SQUARE, Flags
from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState
from pfb_faceted.solvers.polarisation.waking import Demand
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.constraint import Constraint
from pfb_faceted.terms.polarised_constraint import PolarisedConstraint

# The least side of an image that is solved on patches. Polarised emission fills less of it than I.
_LEAST_SPARSE_SIDE = 256
# Pixels can hold a change of the polarisation across a point only with lobes about it, whose
# variance is this many pixels².
_LOBES = 2.0
# Far above any flux, in units in which the visibilities are about one.
_UNBOUNDED = 1e18


class Room:
    """The `Emission` of polarisation: how much each pixel may hold. Construction is collective.

    I bounds it, except in the squares whose residual demands more. An array can resolve out a
    smooth I and still see the structure that Faraday rotation gives its Q and U.

    Attributes:
        count: the parameters: two for Q and U, and otherwise one.
    """

    # A factor that is common to all the planes cannot mend their angles.
    has_knots = False

    def __init__(self, problem: Problem, guide: Guide, state: PolarisedState, count: int) -> None:
        self._problem = problem
        self._guide = guide
        self._state = state
        self.count = count
        self.is_large = min(problem.grid.shape) >= _LEAST_SPARSE_SIDE
        variances, axes = guide.components.axes()
        wider = np.maximum(variances, _LOBES)
        shapes = guide.components.with_axes(wider, axes).shapes
        self._stamps = Stamps(shapes, problem.grid.shape, highest_frequency(problem))
        # These keep each component's brightest pixel.
        self._factors = np.sqrt(np.prod(wider / np.maximum(variances, 1 / (2 * np.pi)), axis=1))
        squares = np.zeros([-(-size // SQUARE) for size in problem.grid.shape])
        for plane in guide.diffuse:
            squares += occupancy(plane, SQUARE)
        stamped = np.zeros(problem.grid.shape, np.float32)
        self._stamps.add(np.ones(len(shapes)), stamped)
        squares += occupancy(stamped, SQUARE)
        self._has_intensity = problem.partition.comm.sum(squares) > 0

    def _flags(self, squares: list[int]) -> Flags:
        flags = np.zeros(self._has_intensity.shape, bool)
        flags.flat[squares] = True
        return flags

    def _pixels(self, squares: list[int], box: Box) -> Flags:
        pixels = self._flags(squares).repeat(SQUARE, 0).repeat(SQUARE, 1)
        return box.view(pixels, self._problem.grid.box)

    @property
    def has_room(self) -> bool:
        return bool(self._state.awake)

    def wake(self, cycle: Cycle) -> None:
        """Let those squares have flux in which the last residuals ask for it."""
        state = self._state

        def left_in(band: int) -> Float32Array:
            assert cycle.planes is not None
            used = cycle.planes[self.count * band : self.count * (band + 1)]
            room = self._intensity(band, self._problem.grid.box)
            return np.maximum(room - np.linalg.norm(used, axis=0), 0)

        def wake() -> None:
            views = {index: band.view for index, band in cycle.bands.items()}
            variances = {index: band.misfit.band_variance for index, band in cycle.bands.items()}
            demand = Demand(cycle.of_data, views, *cycle.compact.inside.images(), variances)
            asked = demand.asked
            if self._guide.is_bound and asked.any():
                total = self._guide.mean_plane(cycle.of_data)
                unbound = self._flags(state.unbound) | demand.beyond(left_in, self.count, total)
                if unbound.sum() > len(state.unbound):
                    needed = state.cycles + FIRST_REWEIGHTING
                    state.settling_cycles = max(state.settling_cycles, needed)
                state.unbound = np.flatnonzero(unbound).tolist()
                asked &= self._has_intensity | unbound
            state.awake = np.flatnonzero(self._flags(state.awake) | asked).tolist()

        cycle.on_data_workers(wake)

    def asked(self, bands: Mapping[int, Band], compact: CompactSky) -> Flags:
        return self._flags(self._state.awake)

    def constraint(self, problem: Problem) -> Constraint:
        return PolarisedConstraint(problem.partition, self.count)

    def magnitudes(self, planes: Float32Array) -> Float32Array:
        norms = np.linalg.norm(planes.reshape(-1, self.count, *planes.shape[1:]), axis=1)
        return norms.repeat(self.count, axis=0)

    def bound(self, problem: Problem, constraint: Constraint) -> None:
        assert isinstance(constraint, PolarisedConstraint)
        box = problem.partition.box
        awake = self._pixels(self._state.awake, box)
        unbound = self._pixels(self._state.unbound, box)
        for band, bound in enumerate(constraint.bound):
            bound[...] = self._intensity(band, box) if self._guide.is_bound else _UNBOUNDED
            bound[unbound] = _UNBOUNDED
            bound *= awake & problem.allowed(self.count * band)

    def _intensity(self, band: int, box: Box) -> Float32Array:
        """Return the (y, x) diffuse I of an own band, plus the components' that is unpolarised."""
        problem = self._problem
        first = problem.partition.own_bands[self.count * band]
        rows = self._state.components[: len(self._factors)]
        components = Components.from_rows(rows, problem.partition.nband)
        polarised = np.linalg.norm(components.fluxes[:, first : first + self.count], axis=1)
        total = np.abs(self._guide.components.fluxes[:, first // self.count]) / problem.unit
        plane = np.zeros(box.shape, np.float32)
        self._stamps.add(self._factors * np.maximum(total - polarised, 0), plane, box)
        np.maximum(plane, 0, out=plane)
        plane += box.view(self._guide.diffuse[band], problem.grid.box) / np.float32(problem.unit)
        return plane
