"""The diffuse emission of Q, U and V, which is signed, and no brighter than I."""

from collections.abc import Mapping

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.planes import occupancy
from pfb_faceted.solvers.components.rendering import highest_frequency
from pfb_faceted.solvers.components.stamps import Stamps
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.cycle import Cycle
from pfb_faceted.solvers.hypersara.waking import SQUARE, Flags
from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState
from pfb_faceted.solvers.polarisation.waking import asked_squares
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.constraint import Constraint
from pfb_faceted.terms.polarised_constraint import PolarisedConstraint

# The least side of an image that is solved on patches. Polarised emission fills less of it than I.
_LEAST_SPARSE_SIDE = 256
# Far above any flux, in units in which the visibilities are about one.
_UNBOUNDED = 1e18


class Room:
    """The `Emission` of polarisation: how much each pixel may hold. Construction is collective.

    Attributes:
        count: the parameters: two for Q and U, and otherwise one.
        possible: the squares that I and the mask allow.
    """

    # A factor that is common to all the planes cannot mend their angles.
    has_knots = False

    def __init__(self, problem: Problem, guide: Guide, state: PolarisedState, count: int) -> None:
        self._problem = problem
        self._guide = guide
        self._state = state
        self.count = count
        self.is_large = min(problem.grid.shape) >= _LEAST_SPARSE_SIDE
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

    @property
    def has_room(self) -> bool:
        return bool(self._state.awake)

    def wake(self, cycle: Cycle) -> None:
        """Let those squares have flux in which the last residuals ask for it."""

        def wake() -> None:
            inside = cycle.compact.inside
            views = {index: band.view for index, band in cycle.bands.items()}
            variances = {index: band.misfit.band_variance for index, band in cycle.bands.items()}
            asked = asked_squares(cycle.of_data, views, inside.images()[0], variances, inside.beam)
            self._state.awake = np.flatnonzero(self.awake | (asked & self.possible)).tolist()

        cycle.on_data_workers(wake)

    def asked(self, bands: Mapping[int, Band], compact: CompactSky) -> Flags:
        return self.awake

    def constraint(self, problem: Problem) -> Constraint:
        return PolarisedConstraint(problem.partition, self.count)

    def magnitudes(self, planes: Float32Array) -> Float32Array:
        norms = np.linalg.norm(planes.reshape(-1, self.count, *planes.shape[1:]), axis=1)
        return norms.repeat(self.count, axis=0)

    def bound(self, problem: Problem, constraint: Constraint) -> None:
        """Under a component there is room too, for as much of its I as is not polarised."""
        assert isinstance(constraint, PolarisedConstraint)
        box = problem.partition.box
        whole = self._problem.grid.box
        awake = box.view(self.awake.repeat(SQUARE, 0).repeat(SQUARE, 1), whole)
        intensity = np.abs(self._guide.components.fluxes) / problem.unit
        fluxes = np.reshape(
            [row[5:] for row in self._state.components], (*intensity.shape, self.count)
        )
        left = np.maximum(intensity - np.linalg.norm(fluxes, axis=2), 0)
        for band, bound in enumerate(constraint.bound):
            bound[...] = _UNBOUNDED
            if self._guide.is_bound:
                bound[...] = 0
                number = problem.partition.own_bands[self.count * band] // self.count
                self._stamps.add(left[:, number], bound, box)
                np.maximum(bound, 0, out=bound)
                bound += box.view(self._guide.diffuse[band], whole) / np.float32(problem.unit)
            bound *= awake & problem.allowed(self.count * band)
