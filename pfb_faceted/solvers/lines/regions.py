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
    whole = Box.of(mask)
    squares = np.array([occupancy(plane, _SQUARE) for plane in mask])
    regions = []
    for bands, rows, columns in ndimage.find_objects(ndimage.label(squares, np.ones((3, 3, 3)))[0]):
        box = Box(*(_SQUARE * end for end in (rows.start, rows.stop, columns.start, columns.stop)))
        regions.append(Region(bands.start, bands.stop, box.padded(_SQUARE // 2) & whole))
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
    """Return the region of at most that size which holds the most of a (band, y, x) mask."""
    counts = np.array([occupancy(plane, _SQUARE) for plane in mask], float)
    sizes = np.minimum([nband, side // _SQUARE, side // _SQUARE], counts.shape)
    # A little of a narrower window centres the part on a line that is smaller than it.
    sums = ndimage.uniform_filter(counts, sizes, mode="constant")
    sums += 1e-3 * ndimage.gaussian_filter(counts, sizes / 4, mode="constant")
    middle = np.array(np.unravel_index(sums.argmax(), sums.shape))
    first, top, left = np.clip(middle - sizes // 2, 0, counts.shape - sizes).tolist()
    box = Box(_SQUARE * top, _SQUARE * top + side, _SQUARE * left, _SQUARE * left + side)
    return Region(first, first + int(sizes[0]), box & Box.of(mask))
