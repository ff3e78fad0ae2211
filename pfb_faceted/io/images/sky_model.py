"""A model cube as the source of visibilities at any frequency."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pfb_faceted.core.band_terms import PixelTerms
from pfb_faceted.core.channels import ChannelAxis
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid
from pfb_faceted.io.images.fits_header import ImageCoordinates, recentred
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.plane_search import find_model, find_planes
from pfb_faceted.operators.restoration.power_law import smooth_shares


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


def plane_checksum(plane: Float32Array, band: int) -> int:
    """Return a (y, x) plane's share of `SkyModel.pixel_checksum`."""
    # Adding zero makes the two signs of zero alike.
    return zlib.crc32(np.add(plane, 0, dtype="<f4", order="C").data, band)


class SkyModel:
    """Planes on one grid, which is padded to even sizes.

    Args:
        planes: in place of those that the name gives.

    Attributes:
        header: that of the first plane.
        shift: the l and m of the grid's middle pixel, about the centre of `coordinates`.
        checksum: of the pixels, their coordinates and their frequencies.
        pixel_checksum: of the pixels alone, as a run notes it.
    """

    def __init__(self, name: str, stokes: str = "I", planes: list[Plane] | None = None) -> None:
        planes = planes or find_model(name, "--model", stokes)
        self._stokes = stokes
        self._planes = planes
        self.header = planes[0].header
        self._slopes: dict[int, Plane] = {}
        self._pixels: dict[int, list[PixelTerms]] = {}
        headers, shifts = zip(*(recentred(plane.header) for plane in planes), strict=True)
        self.shift = shifts[0]
        per_plane = list(map(ImageCoordinates.from_header, headers))
        coordinates = per_plane[0]
        if (
            coordinates is None
            or len(set(shifts)) > 1
            or any(each is None or each.grid != coordinates.grid for each in per_plane)
        ):
            raise InputError(f"{name} is not on one SIN grid; regrid it, or give a run's.")
        if np.hypot(*self.shift) >= 1:
            raise InputError(f"The middle of {name} is not on the sky; check its CRPIX and CDELT.")
        if len(planes) > 1 and not all(plane.frequency for plane in planes):
            raise InputError(f"{name} has several planes and no FREQ axis; give it one.")
        ny, nx = coordinates.grid.shape
        self.coordinates = replace(
            coordinates, grid=ImageGrid(ny + ny % 2, nx + nx % 2, coordinates.grid.cell)
        )
        self._padding = (ny % 2, 0), (nx % 2, 0)
        frequencies = [plane.frequency for plane in planes]
        self.checksum = zlib.crc32(_checksum_text(coordinates, frequencies).encode())
        if any(self.shift):
            self.checksum = zlib.crc32(repr(self.shift).encode(), self.checksum)
        self._has_flux = []
        self._fluxes = []
        self.pixel_checksum = 0
        for band, plane in enumerate(map(self.plane, range(len(planes)))):
            self.pixel_checksum += plane_checksum(plane[ny % 2 :, nx % 2 :], band)
            self.checksum = zlib.crc32(plane.data, self.checksum)
            self._has_flux.append(bool(plane.any()))
            self._fluxes.append(plane.sum(dtype=float))

    def plane(self, index: int) -> Float32Array:
        """Return a padded (y, x) float32 plane in Jy/pixel, with blanks as zero."""
        plane = self._padded(self._planes[index])
        for term in self._pixels.get(index, ()):
            if not term.power:
                self._add(term, plane)
        return plane

    def _add(self, term: PixelTerms, padded: Float32Array) -> Float32Array:
        (top, _), (left, _) = self._padding
        image = padded[top:, left:]
        image[np.unravel_index(term.places, image.shape)] += term.values
        return padded

    def _padded(self, plane: Plane) -> Float32Array:
        return np.pad(np.nan_to_num(plane.read(), posinf=0, neginf=0), self._padding)

    def __len__(self) -> int:
        return len(self._planes)

    @property
    def bands(self) -> ChannelAxis | None:
        """The planes' frequencies and widths, if there are several planes."""
        if len(self) == 1:
            return None
        return ChannelAxis(*np.array([(each.frequency, each.width) for each in self._planes]).T)

    def add_slopes(self, path: str) -> None:
        """Give each plane the slope within its band that a run has written beside it."""
        slopes = find_planes(path, "slope", self._stokes)
        if [(each.shape, each.frequency) for each in slopes] != [
            (each.shape, each.frequency) for each in self._planes
        ]:
            raise InputError(f"{path} does not belong to this model; remove it.")
        for index, plane in enumerate(slopes):
            image = self._padded(plane)
            self.checksum = zlib.crc32(image.data, self.checksum)
            if image.any():
                self._slopes[index] = plane

    def add_pixels(self, terms: Iterable[PixelTerms], *, has_slopes: bool) -> None:
        """Add what a run has fitted beyond its planes; without slopes, at the bands' centres."""
        for term in terms:
            if not has_slopes:
                offset = (self.frequency(term.band) or term.frequency) / term.frequency - 1
                term = term._replace(power=0, values=term.values * np.float32(offset**term.power))
            self._pixels.setdefault(term.band, []).append(term)

    def terms(
        self, frequency: Float64Array, *, interpolate: bool
    ) -> Iterator[tuple[Float32Array, Float64Array, float | None]]:
        """Yield the images whose sum is the sky of each of (channel,) frequencies in Hz.

        Each is (y, x) in Jy/pixel, with its (channel,) factors and, if known, its own frequency.
        A band with a slope of its own follows that, whatever `interpolate` says.
        """
        steps = self.shares(frequency, interpolate=False)
        has_slope = steps[list(self._slopes)].any(axis=0)
        shares = np.where(has_slope, steps, self.shares(frequency, interpolate=interpolate))
        for index in np.flatnonzero(shares.any(axis=1)).tolist():
            centre = self.frequency(index)
            yield self.plane(index), shares[index], centre
            width = self._planes[index].width
            if index in self._slopes and centre and width:
                # A slope is not continued beyond its band.
                offsets = np.clip(frequency - centre, -width / 2, width / 2) / centre
                if offsets.any():
                    yield self._padded(self._slopes[index]), steps[index] * offsets, centre
            for term in self._pixels.get(index, ()):
                if term.power:
                    image = self._add(term, np.zeros(self.coordinates.grid.shape, np.float32))
                    offsets = np.clip(frequency, *term.limits) / term.frequency - 1
                    yield image, steps[index] * offsets**term.power, centre

    def frequency(self, index: int) -> float | None:
        """Return a plane's frequency in Hz, if the file gives one."""
        return self._planes[index].frequency

    def shares(self, frequency: Float64Array, *, interpolate: bool) -> Float64Array:
        """Return the (plane, channel) factors on the planes whose sum is each channel's sky.

        Args:
            frequency: (channel,) in Hz.
            interpolate: whether the spectrum is smooth, or constant in each band.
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
            # A sum of Q, U or V may pass through zero, and follows no power law.
            fluxes = np.array(self._fluxes)[filled] * (self._stokes == "I")
            shares[filled] = smooth_shares(np.log(knots), fluxes, np.log(clipped))
        elif planes[0].lowest is not None:
            edges = np.array([plane.lowest for plane in planes[1:]])
            shares[np.searchsorted(edges, frequency, side="right"), channels] = 1
        else:
            distances = np.abs(frequency - centres[:, None])
            outside = np.maximum(distances - widths[:, None] / 2, 0)
            shares[(outside + 1e-6 * distances).argmin(axis=0), channels] = 1
        return shares
