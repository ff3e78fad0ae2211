"""Moving pixels between their owners."""

from collections.abc import Iterable, Sequence

import numpy as np

from pfb_faceted.geometry import Box, Single
from pfb_faceted.team import Message, Team, Wait


def transfer(
    team: Team, sources: Sequence[Message], targets: Sequence[Message], *, add: bool
) -> Wait:
    """Begin to send views of any layout; the wait copies or adds what peers send to `targets`."""
    arrivals = [
        (peer, np.empty(view.shape, np.float32) if add or not view.flags.c_contiguous else view)
        for peer, view in targets
    ]
    wait = team.start([(peer, np.ascontiguousarray(view)) for peer, view in sources], arrivals)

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


class Borders:
    """The overlaps between each rank's frame and the others' tiles (Thouvenin et al., Figure 4).

    A frame is a tile with its border. A border may reach across several small tiles.
    """

    def __init__(self, team: Team, tiles: Sequence[Box], frames: Sequence[Box]) -> None:
        self.team = team
        self.tile, self.frame = tiles[team.rank], frames[team.rank]
        peers = [peer for peer in range(team.size) if peer != team.rank]
        self._lent = [(peer, box) for peer in peers if (box := self.tile & frames[peer]).size]
        self._borrowed = [(peer, box) for peer in peers if (box := self.frame & tiles[peer]).size]

    def core(self, frame: Single) -> Single:
        """Return the tile's part of a (band, y, x) frame."""
        return self.tile.view(frame, self.frame)

    def fill(self, frame: Single) -> Wait:
        """Begin to copy the neighbours' pixels into this frame's border."""
        if self.team.size == 1:
            return _done
        lent, borrowed = self._views(frame)
        return transfer(self.team, lent, borrowed, add=False)

    def fold(self, frame: Single) -> Wait:
        """Begin to add the border to the neighbours' pixels and clear it: the adjoint of `fill`."""
        if self.team.size == 1:
            return _done
        lent, borrowed = self._views(frame)
        leaving = [(peer, view.copy()) for peer, view in borrowed]
        for _, view in borrowed:
            view[...] = 0
        return transfer(self.team, leaving, lent, add=True)

    def _views(self, frame: Single) -> tuple[list[Message], list[Message]]:
        return (
            [(peer, box.view(frame, self.frame)) for peer, box in self._lent],
            [(peer, box.view(frame, self.frame)) for peer, box in self._borrowed],
        )
