"""Finding out whether a launcher started this process. Without one, MPI is never loaded."""

import os
from functools import cache
from typing import TYPE_CHECKING

from pfb_faceted.core.errors import OptionError

if TYPE_CHECKING:
    from pfb_faceted.core.communicator import Communicator

# MPICH and Intel MPI, Open MPI, MVAPICH, and srun. SLURM_NTASKS is also set outside any job step.
_SIZES_AND_RANKS = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# These launchers may give a rank and no size, which only the MPI library then knows.
_RANKS_ALONE = ("PALS_RANKID", "PMIX_RANK")
# The steps of `salloc`'s shell, of a batch script and of an ssh login have numbers from here up.
_SPECIAL_STEPS = 0xFFFFFFF0


def launched_as() -> tuple[int, int]:
    """Return the rank and the number of ranks that the environment gives this process."""
    given = {size: (_number(rank), _number(size)) for size, rank in _SIZES_AND_RANKS}
    # The step of an interactive shell has not launched what is typed in it.
    in_shell = "SLURM_PTY_PORT" in os.environ or _number("SLURM_STEP_ID") >= _SPECIAL_STEPS
    is_typed = in_shell and os.isatty(0)
    if in_shell:
        del given["SLURM_STEP_NUM_TASKS"]
    if is_typed:
        del given["PMI_SIZE"]
    # A size of one may be inherited from whatever started the launcher.
    for rank, size in given.values():
        if size > 1 and rank >= 0:
            return rank, size
    rank = max(map(_number, _RANKS_ALONE))
    # PMIx serves srun and Open MPI too, whose own variables may say that this rank is alone.
    given.pop("PMI_SIZE", None)
    is_alone = is_typed or ((0, 1) in given.values() and "PALS_RANKID" not in os.environ)
    return _from_the_library(rank) if rank > 0 or (rank == 0 and not is_alone) else (0, 1)


def _number(name: str) -> int:
    """Return an environment variable's whole number, or -1."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else -1


@cache
def _from_the_library(rank: int) -> tuple[int, int]:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        size = 1
    else:
        size = MPI.COMM_WORLD.size
    # Where the library does not know the launcher, `world` refuses every rank but the first.
    return rank, max(size, rank + 1)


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
