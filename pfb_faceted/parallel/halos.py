"""Moving pixels between their owners."""

from collections.abc import Iterable, Sequence

import numpy as np

from pfb_faceted.core.communicator import Communicator, Message, Wait
from pfb_faceted.core.geometry import Box, Float32Array


def transfer(
    comm: Communicator, sources: Sequence[Message], targets: Sequence[Message], *, add: bool
) -> Wait:
    """Begin to send views of any layout; the wait copies or adds what peers send to `targets`."""
    arrivals = [
        (peer, np.empty(view.shape, np.float32) if add or not view.flags.c_contiguous else view)
        for peer, view in targets
    ]
    wait = comm.start([(peer, np.ascontiguousarray(view)) for peer, view in sources], arrivals)

    def finish() -> None:
        wait()
        for (_, view), (_, arrived) in zip(targets, arrivals, strict=True):
            if add:
                view += arrived
            elif arrived is not view:
                view[...] = arrived

    return finish


def finish_all(waits: Iterable[Wait]) -> None:
    """Begin every exchange before waiting for the first."""
    for wait in list(waits):
        wait()


def _done() -> None:
    """The wait of a single process."""


class Halo:
    """The overlaps between each rank's frame and the others' tiles (Thouvenin et al., Figure 4).

    A frame is a tile with its border. A border may reach across several small tiles.
    """

    def __init__(
        self, comm: Communicator, tiles: Sequence[Box], haloed_boxes: Sequence[Box]
    ) -> None:
        self.comm = comm
        self.tile, self.haloed = tiles[comm.rank], haloed_boxes[comm.rank]
        peers = [peer for peer in range(comm.size) if peer != comm.rank]
        self._lent = [(peer, box) for peer in peers if (box := self.tile & haloed_boxes[peer]).size]
        self._borrowed = [(peer, box) for peer in peers if (box := self.haloed & tiles[peer]).size]

    def interior(self, haloed: Float32Array) -> Float32Array:
        """Return the tile's part of a (band, y, x) frame."""
        return self.tile.view(haloed, self.haloed)

    def exchange(self, haloed: Float32Array) -> Wait:
        """Begin to copy the neighbours' pixels into this frame's border."""
        if self.comm.size == 1:
            return _done
        lent, borrowed = self._views(haloed)
        return transfer(self.comm, lent, borrowed, add=False)

    def accumulate(self, haloed: Float32Array) -> Wait:
        """Begin to add the border to the neighbours' pixels and clear it: the adjoint of
        `exchange`."""
        if self.comm.size == 1:
            return _done
        lent, borrowed = self._views(haloed)
        leaving = [(peer, view.copy()) for peer, view in borrowed]
        for _, view in borrowed:
            view[...] = 0
        return transfer(self.comm, leaving, lent, add=True)

    def _views(self, haloed: Float32Array) -> tuple[list[Message], list[Message]]:
        return (
            [(peer, box.view(haloed, self.haloed)) for peer, box in self._lent],
            [(peer, box.view(haloed, self.haloed)) for peer, box in self._borrowed],
        )
