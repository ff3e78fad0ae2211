"""The image grid, rectangles of pixels and frequency bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

LIGHT_SPEED = 299792458.0
ARCSEC = np.pi / 180 / 3600
FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))

Float32Array = NDArray[np.float32]
Float64Array = NDArray[np.float64]
Complex64Array = NDArray[np.complex64]
IndexArray = NDArray[np.intp]
Value = TypeVar("Value", bound=np.generic)


@dataclass(frozen=True)
class ImageGrid:
    """Square pixels of `cell` radians in FITS order: (y, x), north up and east to the left.

    Both sizes are even, and the phase centre is pixel (ny / 2, nx / 2), counted from zero.
    """

    ny: int
    nx: int
    cell: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.ny, self.nx

    @property
    def box(self) -> "Box":
        return Box(0, self.ny, 0, self.nx)

    def cosines(self, box: "Box") -> tuple[Float64Array, Float64Array]:
        """Return the direction cosines of a box's pixels: (x,) l to the east, and (y, 1) m."""
        rows = np.arange(box.top, box.bottom, dtype=float)
        columns = np.arange(box.left, box.right, dtype=float)
        east = (self.nx // 2 - columns) * self.cell
        north = (rows - self.ny // 2) * self.cell
        return east, north[:, None]

    def radius_squared(self) -> Float64Array:
        """Return the (y, x) values of l² + m²."""
        east, north = self.cosines(self.box)
        return north**2 + east**2

    def part(self, box: "Box") -> tuple["ImageGrid", float, float]:
        """Return the grid of a box with even sides, and the l and m of that grid's centre."""
        east, north = self.cosines(box)
        ny, nx = box.shape
        return ImageGrid(ny, nx, self.cell), float(east[nx // 2]), float(north[ny // 2, 0])

    def w_phase(self, w: float) -> float:
        """Return the w-term's phase in radians at the corner, for `w` in wavelengths."""
        corner = min((self.ny**2 + self.nx**2) * self.cell**2 / 4, 1.0)
        # This form of 1 - n keeps its digits on a microarcsecond field.
        return float(2 * np.pi * abs(w) * corner / (1 + np.sqrt(1 - corner)))


@dataclass(frozen=True)
class PhaseCentre:
    """Right ascension in [0, 2π) and declination, in radians, in a casacore frame."""

    ra: float
    dec: float
    frame: str = "J2000"

    def separation(self, other: "PhaseCentre") -> float:
        """Return the angle to `other` in radians, ignoring the frames."""
        along = np.sin((self.dec - other.dec) / 2) ** 2
        across = np.cos(self.dec) * np.cos(other.dec) * np.sin((self.ra - other.ra) / 2) ** 2
        return float(2 * np.arcsin(np.sqrt(min(along + across, 1.0))))

    def __str__(self) -> str:
        return f"RA {np.degrees(self.ra):.7f} Dec {np.degrees(self.dec):+.7f} {self.frame}"


@dataclass(frozen=True)
class Box:
    """The pixels of rows [top, bottom) and columns [left, right)."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Box":
        """Return all the pixels of a (..., y, x) array."""
        return cls(0, array.shape[-2], 0, array.shape[-1])

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __and__(self, other: "Box") -> "Box":
        """Return the intersection, whose size is 0 if the boxes do not overlap."""
        return Box(
            max(self.top, other.top),
            min(self.bottom, other.bottom),
            max(self.left, other.left),
            min(self.right, other.right),
        )

    def __or__(self, other: "Box") -> "Box":
        """Return the least box that holds both."""
        return Box(
            min(self.top, other.top),
            max(self.bottom, other.bottom),
            min(self.left, other.left),
            max(self.right, other.right),
        )

    def padded(self, margin: int) -> "Box":
        """Return this box with so many more pixels on every side."""
        return Box(self.top - margin, self.bottom + margin, self.left - margin, self.right + margin)

    def within(self, other: "Box") -> "Box":
        """Return this box with its rows and columns counted from the other's first."""
        rows = self.top - other.top, self.bottom - other.top
        return Box(*rows, self.left - other.left, self.right - other.left)

    def view(self, array: NDArray[Value], within: "Box") -> NDArray[Value]:
        """Return this box's part of a (..., y, x) array that covers the box `within`."""
        top = self.top - within.top
        left = self.left - within.left
        return array[..., top : top + self.shape[0], left : left + self.shape[1]]


def split_evenly(length: int, parts: int) -> list[tuple[int, int]]:
    """Return `parts` ranges [start, stop) with edges round(k length / parts)."""
    return list(pairwise((2 * k * length + parts) // (2 * parts) for k in range(parts + 1)))


@dataclass(frozen=True)
class Bands:
    """Imaging bands in ascending order; every array is (band,), in Hz."""

    centre: Float64Array
    width: Float64Array
    lowest_channel: Float64Array

    @classmethod
    def from_channels(cls, frequency: Float64Array, width: Float64Array, count: int) -> "Bands":
        """Share channels equally between `count` bands, as WSClean does.

        Args:
            frequency: (channel,) distinct centres in ascending order, in Hz.
            width: (channel,) in Hz.
            count: the number of bands.
        """
        return cls.from_starts(frequency, width, np.arange(count) * len(frequency) // count)

    @classmethod
    def from_starts(
        cls, frequency: Float64Array, width: Float64Array, starts: IndexArray
    ) -> "Bands":
        """Do `from_channels`, given the (band,) index of each band's first channel."""
        edges = np.append(starts, len(frequency))
        low = np.minimum.reduceat(frequency - width / 2, edges[:-1])
        high = np.maximum.reduceat(frequency + width / 2, edges[:-1])
        centre = np.add.reduceat(frequency, edges[:-1]) / np.diff(edges)
        return cls(centre, high - low, frequency[edges[:-1]])

    @classmethod
    def from_edges(
        cls, frequency: Float64Array, width: Float64Array, edges: Float64Array
    ) -> "Bands":
        """Put channels between given edges. A band without channels spans its whole interval.

        Args:
            frequency: (channel,) centres in ascending order, in Hz.
            width: (channel,) in Hz.
            edges: (band + 1,) in ascending order, in Hz.
        """
        centre = (edges[1:] + edges[:-1]) / 2
        band_width = np.diff(edges)
        band_of = np.searchsorted(edges[:-1], frequency, side="right") - 1
        for band in np.unique(band_of):
            in_band = band_of == band
            single = cls.from_channels(frequency[in_band], width[in_band], 1)
            centre[band] = single.centre[0]
            band_width[band] = single.width[0]
        return cls(centre, band_width, edges[:-1])

    def centred(self, frequency: Float64Array, width: Float64Array) -> "Bands":
        """Return them centred, as WSClean's are, midway between their (channel,) outer edges."""
        lowest = np.full(len(self), np.inf)
        np.minimum.at(lowest, self.index_of(frequency), frequency - width / 2)
        centre = np.where(np.isfinite(lowest), lowest + self.width / 2, self.centre)
        return Bands(centre, self.width, self.lowest_channel)

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def span(self) -> tuple[float, float]:
        """The middle and the width of the range that they all cover, in Hz."""
        low = float(np.min(self.centre - self.width / 2))
        high = float(np.max(self.centre + self.width / 2))
        return (low + high) / 2, high - low

    @property
    def step(self) -> float:
        """That of the straight line through the first and the last band's centre, in Hz."""
        span = self.centre[-1] - self.centre[0]
        return float(span / (len(self) - 1) if len(self) > 1 else self.width[0])

    def axis_errors(self) -> Float64Array:
        """Return how far that line is from each band's centre, over the band's width."""
        on_line = self.centre[0] + self.step * np.arange(len(self))
        return np.abs(on_line - self.centre) / np.maximum(self.width, 1e-300)

    def index_of(self, frequency: Float64Array) -> IndexArray:
        """Return the band of each (channel,) frequency in Hz; -1 below the lowest band."""
        return np.searchsorted(self.lowest_channel, frequency, side="right") - 1


def thin_bands(weights: Sequence[float | None]) -> list[int]:
    """Return the bands that have data, but under a fifth of the median weight of such bands."""
    usual = np.median([weight for weight in weights if weight] or [0])
    return [band for band, weight in enumerate(weights) if weight and 5 * weight < usual]


def interleave(bands: int, subcubes: int) -> list[list[int]]:
    """Return the bands of each sub-cube: c, c + C, c + 2C, ... (Thouvenin et al., 2.4.1)."""
    return [list(range(first, bands, subcubes)) for first in range(subcubes)]
