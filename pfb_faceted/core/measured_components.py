"""Fitted components with their errors, as a solver hands them to the catalogue."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from pfb_faceted.core.geometry import Float64Array, IndexArray

# The numbers that a component has in each band.
_BY_BAND = 10


@dataclass(frozen=True)
class MeasuredComponents:
    """The (component, band) arrays are in Jy, and NaN where nothing was measured.

    Attributes:
        shapes: (component, 5) the row and the column, which may lie outside the image, and the yy,
            xx and xy elements of the covariance in pixels².
        shape_errors: (component, 5) those of the row, of the column, and of the variances along
            the minor and major axes; then the fractional error that they give all the fluxes.
        outside: (component, 1) one for a source that the model images lack, and otherwise zero.
        fluxes: at the bands' mean frequencies.
        flux_errors: for a known shape.
        slopes: the fluxes' derivatives by ln ν within the bands.
        gains: the primary beam, by which the fluxes have been divided.
        rotation: (component, 2) the rotation measure and its error, in rad/m².
        polarised: (component, flux or error, parameter, band) Q, U and V.
    """

    shapes: Float64Array
    shape_errors: Float64Array
    outside: Float64Array
    fluxes: Float64Array
    flux_errors: Float64Array
    slopes: Float64Array
    gains: Float64Array
    rotation: Float64Array
    polarised: Float64Array

    def __len__(self) -> int:
        return len(self.shapes)

    def take(self, indices: IndexArray) -> Self:
        """Return some of the components, in that order."""
        return type(self)(*(getattr(self, each.name)[indices] for each in fields(self)))

    def flat(self, bands: list[int], nband: int) -> Float64Array:
        """Return all the numbers as a vector, with these components' `bands` among `nband`."""
        scalars = np.stack([self.fluxes, self.flux_errors, self.slopes, self.gains], axis=1)
        by_band = np.full((len(self), _BY_BAND, nband), np.nan)
        by_band[..., bands] = np.hstack([scalars, self.polarised.reshape(len(self), 6, len(bands))])
        fixed = [self.shapes, self.shape_errors, self.outside, self.rotation]
        return np.hstack([*fixed, by_band.reshape(-1, _BY_BAND * nband)]).ravel()

    @classmethod
    def from_flat(cls, vector: Float64Array, nband: int) -> Self:
        """The inverse of `flat`, and of several of its vectors end to end."""
        *edges, width = np.cumsum([5, 5, 1, 2, nband, nband, nband, nband, 6 * nband])
        shapes, errors, outside, rotation, *by_band, polarised = np.split(
            vector.reshape(-1, width), edges, axis=1
        )
        fluxes, flux_errors, slopes, gains = by_band
        polarised = polarised.reshape(len(shapes), 2, 3, nband)
        return cls(shapes, errors, outside, fluxes, flux_errors, slopes, gains, rotation, polarised)
