"""The parts of a run's fitted sky that its model images and their slopes cannot hold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array, IndexArray
from pfb_faceted.core.source_list import SourceList

# The number of polynomial terms within a band. They follow a turn of the angle by five radians.
ORDERS = 8


class PixelTerms(NamedTuple):
    """Pixels that are added to one plane, times (ν / `frequency` - 1) ** `power`.

    Attributes:
        limits: as in `BandTerms`.
        places, values: their (pixel,) flat indices, and their Jy/pixel.
    """

    stokes: str
    band: int
    power: int
    frequency: float
    limits: tuple[float, float]
    places: IndexArray
    values: Float32Array


@dataclass(frozen=True)
class BandTerms:
    """Each row is a component's spectrum in one Stokes parameter, within one band.

    It is a source outside the image, or one at its edge.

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
