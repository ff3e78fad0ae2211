"""Finding out whether a launcher started this process. Without one, MPI is never loaded."""

import os
from functools import cache
from typing import TYPE_CHECKING

from pfb_faceted.core.errors import OptionError

if TYPE_CHECKING:
    from pfb_faceted.core.communicator import Communicator

# MPICH and Intel MPI, Open MPI, and srun. SLURM_NTASKS is also set outside any job step.
_SIZES_AND_RANKS = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched_as() -> tuple[int, int]:
    """Return the rank and the number of ranks that the environment gives this process."""
    for size_name, rank_name in _SIZES_AND_RANKS:
        size = os.environ.get(size_name, "")
        rank = os.environ.get(rank_name, "")
        if size.isdecimal() and rank.isdecimal():
            return int(rank), int(size)
    return 0, 1


def world() -> "Communicator":
    """Return the communicator of all the run's processes."""
    from pfb_faceted.core.communicator import SerialCommunicator

    _, size = launched_as()
    return _mpi_world(size) if size > 1 else SerialCommunicator()


@cache
def _mpi_world(size: int) -> "Communicator":
    try:
        from pfb_faceted.parallel.mpi import MpiCommunicator
    except (ImportError, RuntimeError) as error:
        raise OptionError(
            f"{size} ranks were started, but no MPI library can be loaded; load the site's MPI"
            " module, or install the extra pfb-faceted[mpich]."
        ) from error
    comm = MpiCommunicator.world()
    if comm.size != size:
        raise OptionError(
            f"{size} ranks were started, but the MPI library sees {comm.size}; use the launcher"
            " that belongs to that library, or choose its plugin with srun --mpi."
        )
    return comm
