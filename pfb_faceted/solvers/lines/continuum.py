"""A continuum that was fitted in a few bands, at the frequency of any channel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfb_faceted.core.geometry import (
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
)
from pfb_faceted.core.planes import add_scaled
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.uv_cells import cell_of, is_mirrored
from pfb_faceted.operators.restoration.power_law import smooth_shares
from pfb_faceted.sky.components import Components
from pfb_faceted.sky.sky import Sky

# Cells across 1 / field of view.
_OVERSAMPLING = 3
# A cell's key times this, plus a pointing's number, is the key of that pointing's cell.
_POINTINGS = 2**16
_STEP = 1e-6


@dataclass(frozen=True)
class Continuum:
    """A smooth spectrum through the planes, by `smooth_shares`.

    Attributes:
        frequencies: (band,) in Hz, in ascending order.
        planes: (band, y, x) the true sky, in Jy/pixel.
        direct: the components that are summed directly, with their apparent fluxes in Jy.
        cut: (band, y, x) what the image's edge or the mask has cut off the planes, if anything.
    """

    frequencies: Float64Array
    planes: Float32Array
    direct: Components | None = None
    cut: Float32Array | None = None

    @cached_property
    def _fluxes(self) -> Float64Array:
        return self.planes.sum(axis=(1, 2), dtype=float)

    def shares(self, frequency: float) -> tuple[Float64Array, Float64Array]:
        """Return the (band,) factors on the planes at `frequency` Hz, and their slopes by ln ν."""
        logs = np.log(frequency) + np.array([0, _STEP])
        # Beyond the outer planes, a parabola would make too much of their errors.
        used = slice(None)
        if not self.frequencies[0] <= frequency <= self.frequencies[-1]:
            used = slice(2) if frequency < self.frequencies[0] else slice(-2, None)
        here, beside = both = np.zeros((2, len(self.frequencies)))
        both[:, used] = smooth_shares(np.log(self.frequencies[used]), self._fluxes[used], logs).T
        # The two may take different planes, and their difference is then no derivative.
        if not np.array_equal(here != 0, beside != 0) and np.count_nonzero(here) > 1:
            return self.shares(frequency * (1 - 2 * _STEP))
        return here, (beside - here) / _STEP

    def neighbours(self, frequency: float) -> dict[int, float]:
        """Return the bands on either side of `frequency` Hz, with their linear shares."""
        place = float(np.interp(frequency, self.frequencies, np.arange(len(self.frequencies))))
        shares = {int(place): 1 - place % 1, int(place) + 1: place % 1}
        return {band: share for band, share in shares.items() if share}

    def direct_at(self, frequency: float, unit: float) -> Components:
        """Return the direct components at `frequency` Hz, with fluxes and slopes in `unit` Jy."""
        if self.direct is None:
            return Sky().components
        terms = self.direct.fluxes @ np.transpose(self.shares(frequency)) / unit
        return self.direct.with_terms(terms[:, None])


def combination(planes: Float32Array, factors: Float64Array) -> Float32Array:
    """Return the sum of (band, y, x) planes times (band,) factors."""
    total = np.zeros(planes.shape[1:], np.float32)
    for band in np.flatnonzero(factors).tolist():
        add_scaled(total, factors[band], planes[band])
    return total


@dataclass(frozen=True)
class CellResidual:
    """What the continuum's model leaves in the uv cells of one of its bands.

    That is faint sources and calibration errors. They are alike in all channels, so they are
    subtracted from the line's data, as a fit to each baseline's spectrum would do.

    Attributes:
        keys: (cell,) in ascending order.
        sums: (cell, 3) Σ weight · (real part, imaginary part, 1), in the Measurement Sets' units.
    """

    keys: IndexArray
    sums: Float64Array

    @classmethod
    def of(
        cls,
        grid: ImageGrid,
        visibilities: Visibilities,
        residual: Complex64Array,
        weight: Float32Array,
    ) -> "CellResidual":
        """Sum a (visibility,) residual. Collective over the band communicator."""
        cells = visibilities.grouped(lambda at: _keys(grid, visibilities, at))
        sums = np.zeros((len(cells), 3))
        for at in visibilities.spans():
            signs = np.where(is_mirrored(visibilities.uvw[at]), -1, 1)
            for column, values in enumerate((residual[at].real, signs * residual[at].imag, 1)):
                np.add.at(sums[:, column], cells.labels[at], weight[at].astype(float) * values)
        units = visibilities.weight_unit * np.array([visibilities.unit, visibilities.unit, 1])
        return cls(cells.keys, visibilities.band_comm.sum(sums) * units)

    def in_band(self, grid: ImageGrid, visibilities: Visibilities, share: float) -> Complex64Array:
        """Return a share of its (visibility,) values in another band, in that band's unit."""

        def values(at: slice) -> Complex64Array:
            keys = _keys(grid, visibilities, at)
            cells = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
            real, imaginary, weight = self.sums[cells].T * (self.keys[cells] == keys)
            imaginary[is_mirrored(visibilities.uvw[at])] *= -1
            # A cell with little more weight than this visibility would add much of its noise.
            weight += visibilities.weight_unit * visibilities.weight[at].astype(float)
            return ((real + 1j * imaginary) * (share / visibilities.unit / weight)).astype(
                np.complex64
            )

        return visibilities.column(values, np.complex64)


def _keys(grid: ImageGrid, visibilities: Visibilities, at: slice) -> IndexArray:
    keys = cell_of(grid, visibilities.uvw[at], _OVERSAMPLING) * _POINTINGS
    pointings = visibilities.effects and visibilities.effects.pointings
    return keys + pointings.keys[pointings.labels[at]] if pointings else keys
