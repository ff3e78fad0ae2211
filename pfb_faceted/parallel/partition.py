"""What this rank holds of one sub-cube, and how planes travel between tiles and bands."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfb_faceted.core.communicator import Message, Wait
from pfb_faceted.core.cube_storage import CubeStorage
from pfb_faceted.core.geometry import Box, Float32Array, Float64Array
from pfb_faceted.core.planes import occupancy, squares
from pfb_faceted.core.state import StateSlice, by_band
from pfb_faceted.core.threads import Threads
from pfb_faceted.operators.transforms.wavelets import LONGEST_FILTER, haloed_box
from pfb_faceted.parallel.assignment import tiles_for
from pfb_faceted.parallel.communicators import SubcubeComms
from pfb_faceted.parallel.halos import Halo, transfer

# The side of the squares of a plane that are sent or left out together.
_SQUARE = 64


class Partition:
    """A facet worker owns one tile in all bands, and a data worker the visibilities of some bands.

    A data worker holds the model of its bands, as float32 (own band, y, x) planes. A tile's owner
    holds the priors' dual variables on it, for every facet that covers it, and sees the model as a
    haloed tile: (band, y, x) over the tile and its halo. A rank that is only a data worker has an
    empty tile.

    Args:
        shape: (band, y, x) of the sub-cube.
        threads: by default, one.
        subcube_comms: by default this process does everything.
        storage: where large arrays are kept; by default in memory.

    Attributes:
        image: the pixels, counted from zero.
        box, whole: their place in the run's image, and that image. They differ in a `part`.
        zeros: `storage.zeros`.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        threads: Threads | None = None,
        subcube_comms: SubcubeComms | None = None,
        storage: CubeStorage | None = None,
    ) -> None:
        self.nband, ny, nx = shape
        self.image = Box(0, ny, 0, nx)
        self.box = self.image
        self.whole = self.image
        self.storage = storage or CubeStorage()
        self.zeros = self.storage.zeros
        subcube_comms = subcube_comms or SubcubeComms.alone(range(self.nband), self.image)
        self.threads = threads or Threads()
        self.assignment = subcube_comms.assignment
        self.own_bands = subcube_comms.own_bands
        self.comm = subcube_comms.comm
        self.tile_comm = subcube_comms.tile_comm
        self.band_comm = subcube_comms.band_comm
        self._data_comm = subcube_comms.data_comm
        self.is_facet_worker = self.comm.rank < len(self.assignment.tiles)
        self.tiles = self.assignment.tiles if self.is_facet_worker else [Box(0, 0, 0, 0)]
        haloed_boxes = [haloed_box(tile, LONGEST_FILTER) for tile in self.tiles]
        self.halo = Halo(self.tile_comm, self.tiles, haloed_boxes)

    def part(self, box: Box) -> "Partition":
        """Return the partition of a box of the image, whose tiles the same ranks share anew."""
        tiles = tiles_for(box.shape, len(self.assignment.tiles))
        assignment = replace(self.assignment, tiles=tiles)
        comms = SubcubeComms(assignment, self.comm, self.tile_comm, self.band_comm, self._data_comm)
        part = Partition((self.nband, *box.shape), self.threads, comms, self.storage)
        part.box = box
        part.whole = self.whole
        return part

    def of_data_workers(self) -> "Partition":
        """Return a partition whose sums leave out the ranks that are only facet workers.

        It serves the work on whole planes, in which those ranks have no part.
        """
        part = copy(self)
        part.comm = self._data_comm or self.comm
        return part

    def share(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Return the data workers' JSON values, on the other ranks too."""
        if not self._data_comm:
            return fields
        (shared,) = self.comm.gather_lists([fields] * (self.comm.rank == self.comm.size - 1))
        return dict(shared)

    def new_planes(self) -> Float32Array:
        """Return (own band, y, x) zeros."""
        return self.zeros(len(self.own_bands), *self.image.shape)

    def plane_slices(self, name: str, planes: Float32Array) -> Iterator[StateSlice]:
        """Yield the state slices of this rank's (own band, y, x) planes of a cube."""
        for band, plane in zip(self.own_bands, planes, strict=True):
            yield StateSlice(f"{name}/{band}", (0, 0), plane)

    def new_haloed(self) -> Float32Array:
        """Return a (band, y, x) haloed tile of zeros."""
        return self.zeros(self.nband, *self.halo.haloed.shape)

    def state_slices(self, name: str, tile: Float32Array) -> Iterator[StateSlice]:
        """Yield the state slices of this rank's (band, y, x) tile of a cube."""
        return by_band(name, (self.halo.tile.top, self.halo.tile.left), tile)

    def sum_over_bands(self, own_sum: ArrayLike) -> Float64Array:
        """Add up what each rank has summed over its bands, counting a shared band once."""
        return self.comm.sum(own_sum if self.band_comm.is_root else np.zeros_like(own_sum))

    def sum_planes(self, own_sum: Float32Array) -> Float32Array:
        """Do `sum_over_bands` of a (y, x) plane in place, sending only what is not empty."""
        if self.comm.size == 1:
            return own_sum
        if not self.band_comm.is_root:
            own_sum[...] = 0
        whole = Box.of(own_sum)
        is_used = self.comm.sum(occupancy(own_sum, _SQUARE)) > 0
        if is_used.all():
            return self.comm.sum_image(own_sum)
        views = [box.view(own_sum, whole) for box in squares(is_used, _SQUARE, whole)]
        packed = np.concatenate([np.zeros(0, np.float32), *(view.ravel() for view in views)])
        ends = np.cumsum([view.size for view in views], dtype=int)
        for view, part in zip(views, np.split(self.comm.sum_image(packed), ends), strict=False):
            view[...] = part.reshape(view.shape)
        return own_sum

    def every_band(self, own_values: ArrayLike, shape: tuple[int, ...] = ()) -> Float64Array:
        """Return (band, *shape) values for the sub-cube, given this rank's (own band, *shape)."""
        values = np.zeros((self.nband, *shape))
        values[self.own_bands] = np.reshape(own_values, (len(self.own_bands), *shape))
        return self.sum_over_bands(values)

    def to_haloed(self, planes: Float32Array, haloed: Float32Array | None = None) -> Float32Array:
        """Return the haloed tile of (own band, y, x) planes; for one process, those planes.

        Args:
            haloed: where to put it, in place of a new array.
        """
        if self.comm.size == 1:
            return planes
        haloed = self.new_haloed() if haloed is None else haloed
        pairs = zip(self.assignment.band_ranks, haloed, strict=True)
        arriving = [(ranks[0], part) for ranks, part in pairs if self.halo.tile.size]
        leaving = self._by_haloed_tile(planes) if self.band_comm.is_root else []
        transfer(self.comm, leaving, arriving, add=False)()
        return haloed

    def add_haloed(self, haloed: Float32Array, planes: Float32Array) -> Wait:
        """Begin the adjoint of `to_haloed`. The planes change only in the wait."""
        leaving = self._by_band(haloed) if self.halo.tile.size else []
        return transfer(self.comm, leaving, self._by_haloed_tile(planes), add=True)

    def to_tile(self, planes: Float32Array) -> Float32Array:
        """Return the (band, …, y, x) tile of a cube that is held as (own band, …, y, x) planes."""
        if self.comm.size == 1:
            return planes
        tile = np.empty((self.nband, *planes.shape[1:-2], *self.halo.tile.shape), np.float32)
        pairs = zip(self.assignment.band_ranks, tile, strict=True)
        # The ranks that share a band have the same plane, so only their root rank sends it.
        arriving = [(ranks[0], part) for ranks, part in pairs if part.size]
        leaving = self._by_tile(planes) if self.band_comm.is_root else []
        wait = transfer(self.comm, leaving, arriving, add=False)
        wait()
        return tile

    def to_planes(self, tile: Float32Array, planes: Float32Array) -> None:
        """Fill (own band, …, y, x) `planes` from the ranks' tiles: the inverse of `to_tile`."""
        if tile is not planes:
            wait = transfer(self.comm, self._by_band(tile), self._by_tile(planes), add=False)
            wait()

    def _by_band(self, tile: Float32Array) -> list[Message]:
        """Pair each band of this rank's tile with each of that band's data workers."""
        pairs = zip(self.assignment.band_ranks, tile, strict=True)
        return [(peer, plane) for ranks, plane in pairs for peer in ranks if plane.size]

    def _by_tile(self, planes: Float32Array) -> list[Message]:
        """Pair each tile of each of this rank's planes with that tile's facet worker."""
        tiles = [(peer, tile) for peer, tile in enumerate(self.assignment.tiles) if tile.size]
        return [(peer, tile.view(plane, self.image)) for plane in planes for peer, tile in tiles]

    def _by_haloed_tile(self, planes: Float32Array) -> list[Message]:
        """Do `_by_tile` with the tiles' halos."""
        tiles = enumerate(self.assignment.tiles)
        boxes = [(peer, haloed_box(tile, LONGEST_FILTER)) for peer, tile in tiles if tile.size]
        return [(peer, box.view(plane, self.image)) for plane in planes for peer, box in boxes]
