"""Turning assignments into communicators."""

from collections.abc import Sequence
from dataclasses import dataclass

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.core.geometry import Box
from pfb_faceted.parallel.assignment import SubcubeAssignment


@dataclass(frozen=True)
class SubcubeComms:
    """This rank's communicators for one sub-cube.

    Attributes:
        comm: all the ranks that work on the sub-cube.
        tile_comm: its facet workers, or this rank alone if it is not one.
        band_comm: the ranks that share this rank's band, or this rank alone.
        data_comm: if some ranks are only facet workers, those that have this rank's role.
    """

    assignment: SubcubeAssignment
    comm: Communicator
    tile_comm: Communicator
    band_comm: Communicator
    data_comm: Communicator | None = None

    @classmethod
    def alone(cls, bands: Sequence[int], image: Box) -> "SubcubeComms":
        """Return those with which this rank by itself holds the whole image in some bands."""
        comm = SerialCommunicator()
        assignment = SubcubeAssignment(0, list(bands), [0], [image], [range(1)] * len(bands))
        return cls(assignment, comm, comm, comm)

    @property
    def own_bands(self) -> list[int]:
        """The indices in `assignment.bands` of the bands in which this rank has visibilities."""
        band_ranks = self.assignment.band_ranks
        return [band for band, ranks in enumerate(band_ranks) if self.comm.rank in ranks]


def split_communicators(
    world: Communicator, assignments: Sequence[SubcubeAssignment]
) -> list[SubcubeComms]:
    """Return the communicators for each of this rank's sub-cubes, in the order of solving."""
    own = [assignment for assignment in assignments if world.rank in assignment.ranks]
    comm = world.split(own[0].ranks[0])
    # The facet workers give the label 0, and every other rank a label of its own.
    tile_comm = comm.split(max(comm.rank + 1 - len(own[0].tiles), 0))
    first_data_worker = own[0].band_ranks[0].start
    data_comm = comm.split(int(comm.rank >= first_data_worker)) if first_data_worker else None

    # Sub-cubes whose bands are shared out alike use the same band communicator.
    band_comms: dict[tuple[range, ...], Communicator] = {}
    subcube_comms = []
    for assignment in own:
        pattern = tuple(assignment.band_ranks)
        has_shared_band = max(map(len, pattern)) > 1
        if has_shared_band and pattern not in band_comms:
            first_ranks = [ranks.start for ranks in pattern if comm.rank in ranks]
            band_comms[pattern] = comm.split(min(first_ranks, default=comm.rank))
        band_comm = band_comms.get(pattern, SerialCommunicator())
        subcube_comms.append(SubcubeComms(assignment, comm, tile_comm, band_comm, data_comm))
    return subcube_comms
