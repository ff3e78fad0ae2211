"""The diffuse emission of Stokes I, which is positive unless the data demand otherwise."""

from collections.abc import Mapping

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.planes import occupancy
from pfb_faceted.solvers.hypersara import waking
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem, is_large
from pfb_faceted.terms.constraint import Constraint


class Intensity:
    """The `Emission` of a sub-cube's Stokes I."""

    has_knots = True
    has_room = True

    def __init__(self, problem: Problem, options: HyperSaraOptions) -> None:
        self._problem = problem
        self._options = options
        self.is_large = is_large(problem.grid.shape)

    def asked(self, bands: Mapping[int, Band], compact: CompactSky) -> waking.Flags:
        problem = self._problem.of_data_workers()
        is_signed = self._options.lower_bound != 0
        mean = compact.inside.residual_image()
        asked = waking.asked_at_the_beam(mean, is_signed=is_signed)
        asked |= waking.asked_at_larger_scales(
            problem, bands, mean.beam, is_signed=is_signed, is_first=compact.state.cycles == 0
        )
        if problem.signed and not is_signed:
            asked |= occupancy(problem.signed.within(problem.grid.box), waking.SQUARE)
        if compact.inside.allowed is not None:
            asked &= occupancy(compact.inside.allowed, waking.SQUARE)
        return asked

    def constraint(self, problem: Problem) -> Constraint:
        return Constraint(problem.partition, problem.allowed_planes(), self._options.lower_bound)

    def bound(self, problem: Problem, constraint: Constraint) -> None:
        if problem.signed and self._options.lifts_positivity and problem.partition.own_bands:
            constraint.lower[problem.signed.within(problem.partition.box)] = -np.inf

    def magnitudes(self, planes: Float32Array) -> Float32Array:
        return np.abs(planes) if self._problem.signed else planes
