"""Work on large (y, x) planes that are mostly empty, without whole-plane temporaries."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.cube_storage import CubeStorage
from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.threads import strips

# The pixels at a time, so that a temporary array stays in the processor's cache.
_CACHED = 2**16


def add_scaled(total: np.ndarray, factor: float, plane: Float32Array) -> None:
    """Add `factor` times a (y, x) plane to `total`, in the precision of that."""
    for start, stop in strips(len(plane), max(_CACHED // max(plane.shape[1], 1), 1)):
        total[start:stop] += total.dtype.type(factor) * plane[start:stop]


def occupancy(plane: np.ndarray, side: int) -> NDArray[np.bool_]:
    """Return which squares of `side` pixels hold anything but zeros, as (down, across)."""
    rows = np.array([(plane[slice(*strip)] != 0).any(axis=0) for strip in strips(len(plane), side)])
    return np.logical_or.reduceat(rows, np.arange(0, plane.shape[1], side), axis=1)


def squares(flags: NDArray[np.bool_], side: int, image: Box) -> Iterator[Box]:
    """Yield the pixels of each square that is flagged in the result of `occupancy`."""
    for top, left in (side * np.argwhere(flags)).tolist():
        yield Box(top, top + side, left, left + side) & image


def corners_of(centres: np.ndarray, reach: float) -> np.ndarray:
    """Return the (corner, 2) pixels of squares that reach so far from (square, 2) centres."""
    signs = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    return (centres[:, None] + reach * signs).reshape(-1, 2)


def squares_near(places: np.ndarray, reach: float, side: int, image: Box) -> list[Box]:
    """Return the squares of an image that come within `reach` of (place, 2) pixels."""
    flags = np.zeros([-(-size // side) for size in image.shape], bool)
    firsts = np.maximum((places - reach) // side, 0).astype(int).tolist()
    lasts = ((places + reach) // side).astype(int).tolist()
    for (top, left), (bottom, right) in zip(firsts, lasts, strict=True):
        flags[top : bottom + 1, left : right + 1] = True
    return list(squares(flags, side, image))


def occupied(plane: np.ndarray, side: int) -> Iterator[Box]:
    """Yield the squares of a (y, x) plane that hold anything but zeros."""
    return squares(occupancy(plane, side), side, Box.of(plane))


class Pieces:
    """A copy of (band, y, x) planes that leaves out their empty squares."""

    _SIDE = 128

    def __init__(self, planes: Float32Array, storage: CubeStorage) -> None:
        self._pieces = []
        for plane in planes:
            boxes = list(occupied(plane, self._SIDE))
            kept = storage.zeros(len(boxes), self._SIDE, self._SIDE)
            views = [
                each[: box.shape[0], : box.shape[1]] for box, each in zip(boxes, kept, strict=True)
            ]
            for box, view in zip(boxes, views, strict=True):
                view[...] = box.view(plane, Box.of(plane))
            self._pieces.append(list(zip(boxes, views, strict=True)))

    def subtract_from(self, plane: Float32Array, box: Box, band: int) -> None:
        """Subtract one band from a (y, x) plane that covers `box`."""
        for held, values in self._pieces[band]:
            if (common := held & box).size:
                common.view(plane, box)[...] -= common.view(values, held)
