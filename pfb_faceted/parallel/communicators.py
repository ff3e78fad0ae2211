"""Turning rosters into communicators."""

from collections.abc import Sequence
from dataclasses import dataclass

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.parallel.assignment import SubcubeAssignment


@dataclass(frozen=True)
class SubcubeComms:
    """This rank's place in one roster.

    Attributes:
        comm: all who work on the sub-cube.
        tile_comm: its facet workers, or this rank alone if it is not one.
        band_comm: those who share this rank's band, or this rank alone.
    """

    assignment: SubcubeAssignment
    comm: Communicator
    tile_comm: Communicator
    band_comm: Communicator

    @property
    def own_bands(self) -> list[int]:
        """The places in `assignment.bands` of the bands of which this rank holds data."""
        return [
            band
            for band, band_comm in enumerate(self.assignment.band_ranks)
            if self.comm.rank in band_comm
        ]


def split_communicators(
    world: Communicator, assignments: Sequence[SubcubeAssignment]
) -> list[SubcubeComms]:
    """Return this rank's posts, in the order in which its team works through them."""
    own = [assignment for assignment in assignments if world.rank in assignment.ranks]
    comm = world.split(own[0].ranks[0])
    tile_comm = comm.split(max(comm.rank + 1 - len(own[0].tiles), 0))
    band_ranks: dict[tuple[range, ...], Communicator] = {}
    for pattern in (tuple(assignment.band_ranks) for assignment in own):
        if max(map(len, pattern)) > 1 and pattern not in band_ranks:
            firsts = [band_comm.start for band_comm in pattern if comm.rank in band_comm]
            band_ranks[pattern] = comm.split(min(firsts, default=comm.rank))
    return [
        SubcubeComms(
            each, comm, tile_comm, band_ranks.get(tuple(each.band_ranks), SerialCommunicator())
        )
        for each in own
    ]
