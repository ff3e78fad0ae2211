"""Who owns what in one sub-cube."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from pfb_faceted.geometry import Box, Double, Single, split_evenly
from pfb_faceted.operators.wavelets import LONGEST_FILTER, aligned_zeros, frame_box
from pfb_faceted.parallel.exchange import Borders, transfer
from pfb_faceted.parallel.team import Message, Solo, Team
from pfb_faceted.threads import Threads


class Layout:
    """Each rank owns one tile in all bands, and the data blocks of a run of bands.

    The tile's owner holds its pixels and the duals of the priors on them, for every facet that
    covers them. The solver's arrays are frames: (band, y, x) over the tile and its border.

    Args:
        shape: (band, y, x) of the sub-cube.
        tiles: each rank's tile; they cover the image once. The default is equal strips.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        threads: Threads | None = None,
        team: Team | None = None,
        tiles: Sequence[Box] | None = None,
    ) -> None:
        self.nband, ny, nx = shape
        self.image = Box(0, ny, 0, nx)
        self.threads, self.team = threads or Threads(), team or Solo()
        self.tiles = tiles or [Box(*rows, 0, nx) for rows in split_evenly(ny, self.team.size)]
        frames = [frame_box(tile, LONGEST_FILTER) for tile in self.tiles]
        self.borders = Borders(self.team, self.tiles, frames)
        self._band_runs = [slice(*run) for run in split_evenly(self.nband, self.team.size)]
        self.own_bands = range(self.nband)[self._band_runs[self.team.rank]]

    def new_frame(self) -> Single:
        """Return a frame of zeros."""
        return aligned_zeros(self.nband, *self.borders.frame.shape)

    def every_band(self, own_values: ArrayLike) -> Double:
        """Return a value for each band of the sub-cube, given those of this rank's bands."""
        values = np.zeros((self.nband, *np.shape(own_values)[1:]))
        values[self._band_runs[self.team.rank]] = own_values
        return self.team.sum(values)

    def planes(self, frame: Single) -> Single:
        """Return whole (own band, y, x) planes of the cube that the frames hold. Read only."""
        if self.team.size == 1:
            return frame
        planes = np.empty((len(self.own_bands), *self.image.shape), np.float32)
        transfer(self.team, self._by_band(frame), self._by_tile(planes), add=False)
        return planes

    @contextmanager
    def adding_planes(self, frame: Single) -> Iterator[Single]:
        """Yield (own band, y, x) planes; whatever is added to them is added to the frames."""
        if self.team.size == 1:
            yield frame
            return
        planes = np.zeros((len(self.own_bands), *self.image.shape), np.float32)
        yield planes
        transfer(self.team, self._by_tile(planes), self._by_band(frame), add=True)

    def _by_band(self, frame: Single) -> list[Message]:
        return list(enumerate(self.borders.core(frame)[run] for run in self._band_runs))

    def _by_tile(self, planes: Single) -> list[Message]:
        return list(enumerate(tile.view(planes, self.image) for tile in self.tiles))
