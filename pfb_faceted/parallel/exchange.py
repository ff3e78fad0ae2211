"""Moving pixels between their owners."""

from collections.abc import Sequence

import numpy as np

from pfb_faceted.geometry import Box, Single
from pfb_faceted.parallel.team import Message, Team


def transfer(
    team: Team, sources: Sequence[Message], targets: Sequence[Message], *, add: bool
) -> None:
    """Send views of any layout to peers, and copy or add what they send into `targets`."""
    arrivals = [(peer, np.empty(view.shape, np.float32)) for peer, view in targets]
    team.exchange([(peer, np.ascontiguousarray(view)) for peer, view in sources], arrivals)
    for (_, view), (_, arrived) in zip(targets, arrivals, strict=True):
        if add:
            view += arrived
        else:
            view[...] = arrived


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

    def fill(self, frame: Single) -> None:
        """Copy the neighbours' pixels into this frame's border."""
        lent, borrowed = self._views(frame)
        transfer(self.team, lent, borrowed, add=False)

    def fold(self, frame: Single) -> None:
        """Add the border to the neighbours' pixels and clear it: the adjoint of `fill`."""
        lent, borrowed = self._views(frame)
        transfer(self.team, borrowed, lent, add=True)
        for _, view in borrowed:
            view[...] = 0

    def _views(self, frame: Single) -> tuple[list[Message], list[Message]]:
        return (
            [(peer, box.view(frame, self.frame)) for peer, box in self._lent],
            [(peer, box.view(frame, self.frame)) for peer, box in self._borrowed],
        )
