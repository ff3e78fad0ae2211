"""What this rank holds of one sub-cube, and how planes travel between tiles and bands."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from pfb_faceted.geometry import Box, Double, Single
from pfb_faceted.operators.wavelets import LONGEST_FILTER, aligned_zeros, frame_box
from pfb_faceted.parallel.exchange import Borders, transfer
from pfb_faceted.parallel.posts import Post
from pfb_faceted.parallel.roster import Roster
from pfb_faceted.state import Patch, by_band
from pfb_faceted.team import Message, Solo, Wait
from pfb_faceted.threads import Threads


class Layout:
    """A facet worker owns one tile in all bands, and a data worker the samples of some bands.

    The tile's owner holds its pixels and the duals of the priors on them, for every facet that
    covers them. The solver's arrays are frames: (band, y, x) over the tile and its border. A rank
    that is only a data worker has an empty tile.

    Args:
        shape: (band, y, x) of the sub-cube.
        post: by default this process does everything.
    """

    def __init__(
        self, shape: tuple[int, int, int], threads: Threads | None = None, post: Post | None = None
    ) -> None:
        self.nband, ny, nx = shape
        self.image = Box(0, ny, 0, nx)
        if post is None:
            roster = Roster(0, [*range(self.nband)], [0], [self.image], [range(1)] * self.nband)
            post = Post(roster, Solo(), Solo(), Solo())
        self.threads, self.roster, self.own_bands = (
            threads or Threads(),
            post.roster,
            post.own_bands,
        )
        self.team, self.neighbours, self.crew = post.team, post.neighbours, post.crew
        self.is_facet_worker = self.team.rank < len(post.roster.tiles)
        self.tiles = post.roster.tiles if self.is_facet_worker else [Box(0, 0, 0, 0)]
        frames = [frame_box(tile, LONGEST_FILTER) for tile in self.tiles]
        self.borders = Borders(self.neighbours, self.tiles, frames)

    def new_frame(self) -> Single:
        """Return a frame of zeros."""
        return aligned_zeros(self.nband, *self.borders.frame.shape)

    def patches(self, name: str, tile: Single) -> Iterator[Patch]:
        """Yield the patches of this rank's (band, y, x) tile of a cube."""
        return by_band(name, (self.borders.tile.top, self.borders.tile.left), tile)

    def sum_over_bands(self, own_sum: ArrayLike) -> Double:
        """Add up what each rank has summed over its bands, counting a shared band once."""
        return self.team.sum(own_sum if self.crew.leads else np.zeros_like(own_sum))

    def every_band(self, own_values: ArrayLike, shape: tuple[int, ...] = ()) -> Double:
        """Return a value for each band of the sub-cube, given those of this rank's bands."""
        values = np.zeros((self.nband, *shape))
        values[self.own_bands] = np.reshape(own_values, (-1, *shape))
        return self.sum_over_bands(values)

    def planes(self, frame: Single) -> Single:
        """Return whole (own band, y, x) planes of the cube that the frames hold. Read only."""
        return self.fetch_planes(frame)()

    def fetch_planes(self, frame: Single) -> Callable[[], Single]:
        """Begin `planes`; the result waits for them."""
        if self.team.size == 1:
            return lambda: frame
        planes = np.empty((len(self.own_bands), *self.image.shape), np.float32)
        wait = transfer(
            self.team, self._by_band(self.borders.core(frame)), self._by_tile(planes), add=False
        )

        def finish() -> Single:
            wait()
            return planes

        return finish

    def planes_to_add(self, frame: Single) -> Single:
        """Return (own band, y, x) planes; `add_planes` adds to the frames what is added to them."""
        if self.team.size == 1:
            return frame
        return np.zeros((len(self.own_bands), *self.image.shape), np.float32)

    def add_planes(self, planes: Single, frame: Single) -> Wait:
        """Begin to add every rank's planes to the frames, which change only during the wait."""
        if planes is frame:
            return lambda: None
        return transfer(
            self.team, self._by_tile(planes), self._by_band(self.borders.core(frame)), add=True
        )

    def to_tile(self, planes: Single) -> Single:
        """Return the (band, …, y, x) tile of a cube that is held as (own band, …, y, x) planes."""
        if self.team.size == 1:
            return planes
        tile = np.empty((self.nband, *planes.shape[1:-2], *self.borders.tile.shape), np.float32)
        pairs = zip(self.roster.crews, tile, strict=True)
        arriving = [(crew[0], part) for crew, part in pairs if part.size]
        transfer(self.team, self._by_tile(planes) * self.crew.leads, arriving, add=False)()
        return tile

    def to_planes(self, tile: Single, planes: Single) -> None:
        """The inverse of `to_tile`."""
        if tile is not planes:
            transfer(self.team, self._by_band(tile), self._by_tile(planes), add=False)()

    def _by_band(self, tile: Single) -> list[Message]:
        pairs = zip(self.roster.crews, tile, strict=True)
        return [(peer, plane) for crew, plane in pairs for peer in crew if plane.size]

    def _by_tile(self, planes: Single) -> list[Message]:
        tiles = [(peer, tile) for peer, tile in enumerate(self.roster.tiles) if tile.size]
        return [(peer, tile.view(plane, self.image)) for plane in planes for peer, tile in tiles]
