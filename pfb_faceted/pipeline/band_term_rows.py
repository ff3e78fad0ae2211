"""Collecting the `BandTerms` of a run."""

from collections.abc import Sequence

import numpy as np

from pfb_faceted.core.band_terms import ORDERS, BandTerms
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.measured_components import MeasuredComponents
from pfb_faceted.core.source_list import OUTSIDE
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.pipeline.source_places import placed
from pfb_faceted.planning.plan import Plan

# The numbers in a row: the parameter, the band, the reference frequency, its two limits, whether
# the source is outside, its shape and its polynomial.
_WIDTHS = (1, 1, 1, 2, 1, 5, ORDERS)


class BandTermRows:
    """Those of the planes that this rank writes."""

    def __init__(self) -> None:
        self._flat = [np.zeros(0)]

    def add(
        self,
        stokes: str,
        band: int,
        frequencies: Sequence[float],
        components: MeasuredComponents,
        polynomials: Float64Array,
    ) -> None:
        """Add a row for each component that has any term in one plane.

        Args:
            frequencies: the polynomials' reference and their two limits, in Hz.
            polynomials: (component, power), in Jy.
        """
        common = np.tile([STOKES.index(stokes), band, *frequencies], (len(components), 1))
        rows = np.hstack([common, components.outside, components.shapes, polynomials])
        self._flat.append(rows[polynomials.any(axis=1)].ravel())

    def gathered(self, plan: Plan, world: Communicator) -> BandTerms:
        """Return the rows of all ranks. Collective."""
        rows = world.concatenate(np.concatenate(self._flat)).reshape(-1, sum(_WIDTHS))
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        columns = np.split(rows, np.cumsum(_WIDTHS)[:-1], axis=1)
        stokes, bands, reference, limits, outside, shapes, polynomials = columns
        names = [f"{OUTSIDE}1" if each else "c1" for each in outside.ravel()]
        sources = placed(names, shapes, polynomials, plan, reference.ravel())
        return BandTerms(sources, stokes.ravel().astype(int), bands.ravel().astype(int), limits)
