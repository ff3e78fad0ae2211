"""What this rank holds of one sub-cube, and how planes travel between tiles and bands."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from pfb_faceted.core.communicator import Message, SerialCommunicator, Wait
from pfb_faceted.core.geometry import Box, Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice, by_band
from pfb_faceted.core.threads import Threads
from pfb_faceted.operators.transforms.wavelets import LONGEST_FILTER, aligned_zeros, haloed_box
from pfb_faceted.parallel.assignment import SubcubeAssignment
from pfb_faceted.parallel.communicators import SubcubeComms
from pfb_faceted.parallel.halos import Halo, transfer


class Partition:
    """A facet worker owns one tile in all bands, and a data worker the samples of some bands.

    The tile's owner holds its pixels and the duals of the priors on them, for every facet that
    covers them. The solver's arrays are frames: (band, y, x) over the tile and its border. A rank
    that is only a data worker has an empty tile.

    Args:
        shape: (band, y, x) of the sub-cube.
        subcube_comms: by default this process does everything.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        threads: Threads | None = None,
        subcube_comms: SubcubeComms | None = None,
    ) -> None:
        self.nband, ny, nx = shape
        self.image = Box(0, ny, 0, nx)
        if subcube_comms is None:
            assignment = SubcubeAssignment(
                0, [*range(self.nband)], [0], [self.image], [range(1)] * self.nband
            )
            subcube_comms = SubcubeComms(
                assignment, SerialCommunicator(), SerialCommunicator(), SerialCommunicator()
            )
        self.threads, self.assignment, self.own_bands = (
            threads or Threads(),
            subcube_comms.assignment,
            subcube_comms.own_bands,
        )
        self.comm, self.tile_comm, self.band_comm = (
            subcube_comms.comm,
            subcube_comms.tile_comm,
            subcube_comms.band_comm,
        )
        self.is_facet_worker = self.comm.rank < len(subcube_comms.assignment.tiles)
        self.tiles = subcube_comms.assignment.tiles if self.is_facet_worker else [Box(0, 0, 0, 0)]
        haloed_boxes = [haloed_box(tile, LONGEST_FILTER) for tile in self.tiles]
        self.halo = Halo(self.tile_comm, self.tiles, haloed_boxes)

    def new_haloed(self) -> Float32Array:
        """Return a frame of zeros."""
        return aligned_zeros(self.nband, *self.halo.haloed.shape)

    def state_slices(self, name: str, tile: Float32Array) -> Iterator[StateSlice]:
        """Yield the patches of this rank's (band, y, x) tile of a cube."""
        return by_band(name, (self.halo.tile.top, self.halo.tile.left), tile)

    def sum_over_bands(self, own_sum: ArrayLike) -> Float64Array:
        """Add up what each rank has summed over its bands, counting a shared band once."""
        return self.comm.sum(own_sum if self.band_comm.is_root else np.zeros_like(own_sum))

    def every_band(self, own_values: ArrayLike, shape: tuple[int, ...] = ()) -> Float64Array:
        """Return a value for each band of the sub-cube, given those of this rank's bands."""
        values = np.zeros((self.nband, *shape))
        values[self.own_bands] = np.reshape(own_values, (-1, *shape))
        return self.sum_over_bands(values)

    def planes(self, haloed: Float32Array) -> Float32Array:
        """Return whole (own band, y, x) planes of the cube that the frames hold. Read only."""
        return self.fetch_planes(haloed)()

    def fetch_planes(self, haloed: Float32Array) -> Callable[[], Float32Array]:
        """Begin `planes`; the result waits for them."""
        if self.comm.size == 1:
            return lambda: haloed
        planes = np.empty((len(self.own_bands), *self.image.shape), np.float32)
        wait = transfer(
            self.comm, self._by_band(self.halo.interior(haloed)), self._by_tile(planes), add=False
        )

        def finish() -> Float32Array:
            wait()
            return planes

        return finish

    def planes_to_add(self, haloed: Float32Array) -> Float32Array:
        """Return (own band, y, x) planes; `add_planes` adds to the frames what is added to them."""
        if self.comm.size == 1:
            return haloed
        return np.zeros((len(self.own_bands), *self.image.shape), np.float32)

    def add_planes(self, planes: Float32Array, haloed: Float32Array) -> Wait:
        """Begin to add every rank's planes to the frames, which change only during the wait."""
        if planes is haloed:
            return lambda: None
        return transfer(
            self.comm, self._by_tile(planes), self._by_band(self.halo.interior(haloed)), add=True
        )

    def to_tile(self, planes: Float32Array) -> Float32Array:
        """Return the (band, …, y, x) tile of a cube that is held as (own band, …, y, x) planes."""
        if self.comm.size == 1:
            return planes
        tile = np.empty((self.nband, *planes.shape[1:-2], *self.halo.tile.shape), np.float32)
        pairs = zip(self.assignment.band_ranks, tile, strict=True)
        arriving = [(band_comm[0], part) for band_comm, part in pairs if part.size]
        transfer(self.comm, self._by_tile(planes) * self.band_comm.is_root, arriving, add=False)()
        return tile

    def to_planes(self, tile: Float32Array, planes: Float32Array) -> None:
        """The inverse of `to_tile`."""
        if tile is not planes:
            transfer(self.comm, self._by_band(tile), self._by_tile(planes), add=False)()

    def _by_band(self, tile: Float32Array) -> list[Message]:
        pairs = zip(self.assignment.band_ranks, tile, strict=True)
        return [(peer, plane) for band_comm, plane in pairs for peer in band_comm if plane.size]

    def _by_tile(self, planes: Float32Array) -> list[Message]:
        tiles = [(peer, tile) for peer, tile in enumerate(self.assignment.tiles) if tile.size]
        return [(peer, tile.view(plane, self.image)) for plane in planes for peer, tile in tiles]
