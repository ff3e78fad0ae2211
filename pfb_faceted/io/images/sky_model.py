"""A model cube as the source of visibilities at any frequency."""

import zlib
from dataclasses import replace

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.plane_search import find_model


def _checksum_text(coordinates: ImageCoordinates, frequencies: list[float | None]) -> str:
    """Return a model's grid, phase centre and frequencies as the text that starts its checksum.

    The journals of `predict` store the checksum, so no character of this text may change, even
    if the classes that it seems to name do.
    """
    grid = coordinates.grid
    centre = coordinates.centre
    return (
        f"(ImageGrid(ny={grid.ny}, nx={grid.nx}, cell=np.float64({float(grid.cell)!r})),"
        f" PhaseCentre(ra={centre.ra!r}, dec={centre.dec!r}, frame={centre.frame!r}),"
        f" {frequencies!r})"
    )


class SkyModel:
    """Planes on one centred grid, which is padded to even sizes.

    Attributes:
        checksum: of the pixels, their coordinates and their frequencies.
    """

    def __init__(self, name: str) -> None:
        planes = find_model(name, "--model")
        self._planes = planes
        per_plane = [ImageCoordinates.from_header(plane.header) for plane in planes]
        coordinates = per_plane[0]
        if coordinates is None or any(
            each is None or each.grid != coordinates.grid for each in per_plane
        ):
            raise InputError(f"{name} is not on one centred SIN grid; regrid it, or give a run's.")
        if len(planes) > 1 and not all(plane.frequency for plane in planes):
            raise InputError(f"{name} has several planes and no FREQ axis; give it one.")
        ny, nx = coordinates.grid.shape
        self.coordinates = replace(
            coordinates, grid=ImageGrid(ny + ny % 2, nx + nx % 2, coordinates.grid.cell)
        )
        self._padding = (ny % 2, 0), (nx % 2, 0)
        frequencies = [plane.frequency for plane in planes]
        self.checksum = zlib.crc32(_checksum_text(coordinates, frequencies).encode())
        self._has_flux = []
        for plane in map(self.plane, range(len(planes))):
            self.checksum = zlib.crc32(plane.data, self.checksum)
            self._has_flux.append(bool(plane.any()))

    def plane(self, index: int) -> Float32Array:
        """Return a padded (y, x) float32 plane in Jy/pixel, with blanks as zero."""
        return np.pad(np.nan_to_num(self._planes[index].read(), posinf=0, neginf=0), self._padding)

    def frequency(self, index: int) -> float | None:
        """Return a plane's frequency in Hz, if the file gives one."""
        return self._planes[index].frequency

    def shares(self, frequency: Float64Array, *, interpolate: bool) -> Float64Array:
        """Return the (plane, channel) factors on the planes whose sum is each channel's sky.

        Args:
            frequency: (channel,) in Hz.
            interpolate: whether the spectrum is piecewise linear, or constant in each band.
        """
        planes = self._planes
        shares = np.zeros((len(planes), len(frequency)))
        if len(planes) == 1:
            return shares + 1
        centres, widths = np.array([(plane.frequency, plane.width) for plane in planes]).T
        channels = np.arange(len(frequency))
        filled = np.flatnonzero(self._has_flux)
        if interpolate and len(filled) > 1:
            # An empty plane is a band that had no data. Past the outer bands the sky is constant.
            knots = centres[filled]
            half_widths = widths[filled] / 2
            clipped = np.clip(frequency, knots[0] - half_widths[0], knots[-1] + half_widths[-1])
            upper = np.clip(np.searchsorted(knots, clipped), 1, len(knots) - 1)
            fraction = (clipped - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
            shares[filled[upper - 1], channels] = 1 - fraction
            shares[filled[upper], channels] = fraction
        elif planes[0].lowest is not None:
            edges = np.array([plane.lowest for plane in planes[1:]])
            shares[np.searchsorted(edges, frequency, side="right"), channels] = 1
        else:
            distances = np.abs(frequency - centres[:, None])
            outside = np.maximum(distances - widths[:, None] / 2, 0)
            shares[(outside + 1e-6 * distances).argmin(axis=0), channels] = 1
        return shares
