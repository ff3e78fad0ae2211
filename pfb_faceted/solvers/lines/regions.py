"""The boxes of a cube that hold a line, each of which MUFFIN solves by itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pfb_faceted.core.geometry import Box
from pfb_faceted.core.planes import occupancy
from pfb_faceted.solvers.lines.scales import Mask

_SQUARE = 8
# What a band of a region costs whatever its size, as a number of its pixels.
_OVERHEAD = 64**2


@dataclass(frozen=True)
class Region:
    """A box in the bands [first, stop) of a run."""

    first: int
    stop: int
    box: Box

    @classmethod
    def from_row(cls, row: Sequence[int]) -> Self:
        """The inverse of `row`."""
        return cls(row[0], row[1], Box(*row[2:]))

    def row(self) -> list[int]:
        """Return its numbers, for a checkpoint."""
        box = self.box
        return [self.first, self.stop, box.top, box.bottom, box.left, box.right]

    @property
    def bands(self) -> range:
        return range(self.first, self.stop)

    @property
    def cost(self) -> int:
        return len(self.bands) * (self.box.size + _OVERHEAD)

    def view(self, cube: NDArray[Any]) -> NDArray[Any]:
        """Return its part of a (band, y, x) cube."""
        return self.box.view(cube[self.first : self.stop], Box.of(cube))

    def overlaps(self, other: "Region") -> bool:
        shares_bands = self.first < other.stop and other.first < self.stop
        return shares_bands and (self.box & other.box).size > 0

    def __or__(self, other: "Region") -> "Region":
        return Region(
            min(self.first, other.first), max(self.stop, other.stop), self.box | other.box
        )


def regions_of(mask: Mask, widen: Callable[[Box], Box]) -> list[Region]:
    """Return regions that do not overlap and hold a (band, y, x) mask, the largest first.

    Args:
        widen: returns the box that a solve needs for a model within a given one.
    """
    squares = np.array([occupancy(plane, _SQUARE) for plane in mask])
    labels, _ = ndimage.label(squares, np.ones((3, 3, 3)))
    regions = [_around(each, Box.of(mask)) for each in ndimage.find_objects(labels)]
    regions = [Region(each.first, each.stop, widen(each.box)) for each in _merged(regions)]
    return sorted(_merged(regions), key=lambda each: (-each.cost, each.row()))


def _merged(regions: list[Region]) -> list[Region]:
    """Join regions that overlap, or that are cheaper together."""
    result: list[Region] = []
    while regions:
        region = regions.pop()
        for other in result:
            if region.overlaps(other) or (region | other).cost < region.cost + other.cost:
                result.remove(other)
                regions.append(region | other)
                break
        else:
            result.append(region)
    return result


def fullest_part(mask: Mask, nband: int, side: int) -> Region:
    """Return the region around the most of a (band, y, x) mask that such a size can hold."""
    counts = np.array([occupancy(plane, _SQUARE) for plane in mask], float)
    sizes = np.minimum([nband, side // _SQUARE, side // _SQUARE], counts.shape)
    # A little of a narrower window centres the part on a line that is smaller than it.
    sums = ndimage.uniform_filter(counts, sizes, mode="constant")
    sums += 1e-3 * ndimage.gaussian_filter(counts, sizes / 4, mode="constant")
    middle = np.array(np.unravel_index(sums.argmax(), sums.shape))
    first, top, left = np.clip(middle - sizes // 2, 0, counts.shape - sizes).tolist()
    window = np.zeros(counts.shape, np.uint8)
    window[first : first + sizes[0], top : top + sizes[1], left : left + sizes[2]] = 1
    (filled,) = ndimage.find_objects(window * (counts > 0))
    part = _around(filled, Box.of(mask))
    limit = Box(_SQUARE * top, _SQUARE * top + side, _SQUARE * left, _SQUARE * left + side)
    return Region(part.first, part.stop, part.box & limit)


def _around(squares: tuple[slice, slice, slice], whole: Box) -> Region:
    """Return the region of some bands, rows and columns of squares, with a margin."""
    bands, rows, columns = squares
    box = Box(*(_SQUARE * end for end in (rows.start, rows.stop, columns.start, columns.stop)))
    return Region(bands.start, bands.stop, box.padded(_SQUARE // 2) & whole)
