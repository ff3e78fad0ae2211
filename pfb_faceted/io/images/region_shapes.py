"""The shapes of region files, in an image's pixels. A pixel's centre on the outline is inside."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Box, Float64Array

# In pixels: what the rounding of a position on the sky may have moved an outline by.
_ROUNDING = 1e-4
# The rows that are tested at once, which bounds the memory.
_STRIP = 256


@dataclass(frozen=True)
class Ring:
    """An ellipse or a rectangle, less a smaller one, and between two angles.

    Attributes:
        centre: (2,) x and y, counted from zero.
        axes: (2, 2); its columns are the steps in x and y of a unit along the shape's two axes.
        outer, inner: (2,) half-lengths along those axes. The inner outline belongs to the hole.
        sector: the first and last angle in radians, from the first axis through the second.
    """

    centre: Float64Array
    axes: Float64Array
    outer: Float64Array
    inner: Float64Array
    is_square: bool = False
    sector: tuple[float, float] | None = None

    @property
    def extremes(self) -> Float64Array:
        """The (2, 2) least and greatest x and y."""
        return self.centre + np.outer([-1, 1], np.abs(self.axes) @ self.outer)

    def contains(self, x: Float64Array, y: Float64Array) -> NDArray[np.bool_]:
        """Test the pixels of (x,) columns and (y, 1) rows."""
        along, across = (
            a * (x - self.centre[0]) + b * (y - self.centre[1]) for a, b in np.linalg.inv(self.axes)
        )
        norm = np.maximum if self.is_square else np.hypot

        def is_within(half: Float64Array) -> NDArray[np.bool_]:
            length, width = half + _ROUNDING
            return np.asarray(norm(np.abs(along) / length, np.abs(across) / width) <= 1)

        inside = is_within(self.outer)
        if self.inner.any():
            inside &= ~is_within(self.inner)
        if self.sector:
            first, last = self.sector
            span = (last - first) % (2 * np.pi) or 2 * np.pi
            slack = _ROUNDING / np.maximum(np.hypot(along, across), _ROUNDING / np.pi)
            angle = (np.arctan2(across, along) - first + slack) % (2 * np.pi)
            inside &= angle <= span + 2 * slack
        return inside


@dataclass(frozen=True)
class Polygon:
    """Straight sides between `extremes`, the (corner, 2) x and y counted from zero."""

    extremes: Float64Array

    def contains(self, x: Float64Array, y: Float64Array) -> NDArray[np.bool_]:
        """Test the pixels of (x,) columns and (y, 1) rows, by counting the sides to their right."""
        inside = np.zeros((len(y), len(x)), bool)
        on_outline = inside.copy()
        for start, end in zip(self.extremes, np.roll(self.extremes, 1, axis=0), strict=True):
            left, low = np.minimum(start, end) - _ROUNDING
            right, high = np.maximum(start, end) + _ROUNDING
            rows = slice(*y[:, 0].searchsorted([low, high]))
            dx, dy = end - start
            aside = (x - start[0]) * dy - (y[rows] - start[1]) * dx
            inside[rows] ^= ((start[1] > y[rows]) != (end[1] > y[rows])) & (aside * dy < 0)
            is_in_line = np.abs(aside) <= _ROUNDING * np.hypot(dx, dy)
            on_outline[rows] |= is_in_line & (x >= left) & (x <= right)
        return inside | on_outline


class SpectralRange(NamedTuple):
    """Two ends in Hz, in the frame with that FITS name or else the image's; or two of its bands."""

    low: float
    high: float
    frame: str | None = None
    is_of_bands: bool = False


class Region(NamedTuple):
    """A shape that is added to the mask or taken from it, in the Stokes parameters named or all."""

    shape: Ring | Polygon
    is_included: bool
    spectral_range: SpectralRange | None = None
    stokes: tuple[str, ...] = ()


def turned(angle: float) -> Float64Array:
    """Return the (2, 2) axes that are `angle` radians anticlockwise of x and y."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def pixels_in(shape: Ring | Polygon, image: Box) -> Iterator[tuple[Box, NDArray[np.bool_]]]:
    """Yield strips of an image, and which of their (y, x) pixels a shape holds."""
    extremes = shape.extremes
    # A position on the far side of the sky has no pixel.
    if not np.isfinite(extremes).all():
        return
    left, top = map(int, np.floor(extremes.min(axis=0)))
    right, bottom = map(int, np.ceil(extremes.max(axis=0)) + 1)
    box = Box(top, bottom, left, right) & image
    for first in range(box.top, box.bottom if box.size else 0, _STRIP):
        strip = Box(first, first + _STRIP, left, right) & box
        rows = np.arange(strip.top, strip.bottom, dtype=float)
        yield strip, shape.contains(np.arange(strip.left, strip.right, dtype=float), rows[:, None])
