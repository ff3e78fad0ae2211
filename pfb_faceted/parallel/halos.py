"""Moving pixels between ranks: halo exchanges, and the transfers beneath them."""

from collections.abc import Iterable, Sequence

import numpy as np

from pfb_faceted.core.communicator import Communicator, Message, Wait
from pfb_faceted.core.geometry import Box, Float32Array


def transfer(
    comm: Communicator, sources: Sequence[Message], targets: Sequence[Message], *, add: bool
) -> Wait:
    """Begin to exchange float32 views, which need not be contiguous, and return the wait.

    Args:
        comm: the communicator to which the peers belong.
        sources: each peer, and the view to send to it.
        targets: each peer, and the view that takes what it sends.
        add: whether to add to the targets, rather than overwrite them.
    """
    arrivals: list[Message] = []
    for peer, view in targets:
        needs_buffer = add or not view.flags.c_contiguous
        arrivals.append((peer, np.empty(view.shape, np.float32) if needs_buffer else view))
    sends = [(peer, np.ascontiguousarray(view)) for peer, view in sources]
    wait = comm.start(sends, arrivals)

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
    """The overlaps of this rank's haloed tile with other tiles (Thouvenin et al., Figure 4).

    A halo may reach across several small tiles.

    Args:
        comm: the facet workers.
        tiles: each rank's tile.
        haloed_boxes: each rank's tile with its halo.
    """

    def __init__(
        self, comm: Communicator, tiles: Sequence[Box], haloed_boxes: Sequence[Box]
    ) -> None:
        self.comm = comm
        self.tile = tiles[comm.rank]
        self.haloed = haloed_boxes[comm.rank]
        peers = [peer for peer in range(comm.size) if peer != comm.rank]
        # This tile's pixels in each peer's halo, and each peer's pixels in this halo.
        lent = [(peer, self.tile & haloed_boxes[peer]) for peer in peers]
        borrowed = [(peer, self.haloed & tiles[peer]) for peer in peers]
        self._lent = [(peer, box) for peer, box in lent if box.size]
        self._borrowed = [(peer, box) for peer, box in borrowed if box.size]

    def interior(self, haloed: Float32Array) -> Float32Array:
        """Return a view of a (band, y, x) haloed tile without its halo."""
        return self.tile.view(haloed, self.haloed)

    def exchange(self, haloed: Float32Array) -> Wait:
        """Begin to copy the neighbours' pixels into the halo of a (band, y, x) haloed tile."""
        if self.comm.size == 1:
            return _done
        lent, borrowed = self._views(haloed)
        return transfer(self.comm, lent, borrowed, add=False)

    def accumulate(self, haloed: Float32Array) -> Wait:
        """Begin to add the halo to the neighbours' pixels, and zero it: `exchange`'s adjoint."""
        if self.comm.size == 1:
            return _done
        lent, borrowed = self._views(haloed)
        leaving = [(peer, view.copy()) for peer, view in borrowed]
        for _, view in borrowed:
            view[...] = 0
        return transfer(self.comm, leaving, lent, add=True)

    def _views(self, haloed: Float32Array) -> tuple[list[Message], list[Message]]:
        lent = [(peer, box.view(haloed, self.haloed)) for peer, box in self._lent]
        borrowed = [(peer, box.view(haloed, self.haloed)) for peer, box in self._borrowed]
        return lent, borrowed
