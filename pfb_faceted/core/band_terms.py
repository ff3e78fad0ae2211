"""The parts of components' Q, U and V that a run's model images and their slopes cannot hold."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.core.source_list import SourceList

# The number of polynomial terms within a band. They follow a turn of the angle by five radians.
ORDERS = 8


@dataclass(frozen=True)
class BandTerms:
    """Each row is a component's spectrum in one Stokes parameter, within one band.

    For a source outside the image it is the whole spectrum. For one inside, it is what Faraday
    rotation adds to the straight line of the images.

    Attributes:
        sources: the rows' places, shapes and spectra, which are ordinary polynomials.
        stokes: (row,) the parameter's place in IQUV.
        bands: (row,) the band's number.
        limits: (row, 2) the lowest and highest frequency of the data, in Hz. A polynomial is not
            continued beyond them.
    """

    sources: SourceList
    stokes: IndexArray
    bands: IndexArray
    limits: Float64Array

    def take(self, is_kept: np.ndarray) -> "BandTerms":
        """Return the rows of a (row,) mask."""
        rows = np.flatnonzero(is_kept)
        return BandTerms(
            self.sources.take(rows), self.stokes[rows], self.bands[rows], self.limits[rows]
        )
