"""The steps that the commands on Measurement Sets share: plan, read, and sum up."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from threadpoolctl import threadpool_limits

from pfb_faceted.core.column_storage import ColumnStorage, MappedColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.cube_storage import CubeStorage
from pfb_faceted.core.threads import Threads
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.parallel.communicators import split_communicators
from pfb_faceted.pipeline.result import Result
from pfb_faceted.pipeline.run_summary import RunSummary
from pfb_faceted.planning import machine
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.planning.memory_estimate import budget_of, check_memory, load_of
from pfb_faceted.planning.plan import Plan, make_plan
from pfb_faceted.report.text import plan_line
from pfb_faceted.settings import RunSettings

log = logging.getLogger(__name__)


class Run:
    """One rank's part in a run. Construction plans the run, and refuses one too large for memory.

    Args:
        settings: the command's options.
        world: the communicator of all ranks.
        task: the kind of work, for the memory estimate; see `Job`.
        suffixes: gives the endings of the outputs, from the number of bands.

    Attributes:
        threads: this rank's thread pool.
        own_subcubes: the communicators of each sub-cube that this rank works on.
        band_comms: the band communicator of each band that it reads.
        load: this rank's share of the work, and its estimated memory.
        storage: keeps its cubes in memory while they fit.
    """

    def __init__(
        self,
        settings: RunSettings,
        world: Communicator,
        task: str,
        suffixes: Callable[[int], Sequence[str]],
    ) -> None:
        self.settings = settings
        self.world = world
        self.task = task
        self.run_summary = RunSummary(settings, world)
        self.timing = self.run_summary.timing
        node = world.on_node()
        cores = machine.cores(node)
        self.threads = Threads(settings.nthreads or cores)
        with self.timing("planning"):
            self.plan = make_plan(settings, world)
        self.plans: dict[str, Plan] = {}
        job = self.plan.job(task, settings, world.size)
        self.own_subcubes = split_communicators(world, job.assignments)
        self.band_comms = {
            own.assignment.bands[at]: own.band_comm
            for own in self.own_subcubes
            for at in own.own_bands
        }
        budget = budget_of(settings, node.size)
        self.load = load_of(world.rank, job, self.threads.count, budget)
        node_memory = float(node.sum(self.load.memory))
        check_memory(job, self.load.memory, node_memory, settings)
        self._total_memory = int(world.sum(self.load.memory))
        self.outputs = Outputs(settings.output_filename, suffixes(len(self.plan.bands)))
        self._scratch = Path(settings.scratch or self.outputs.prefix.parent)
        self.storage = CubeStorage(self.load.room, self._scratch)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Stage the outputs, which get their final names only if the block succeeds."""
        # BLAS gets one thread: its matrices are small, and our own pool already uses the cores.
        with self.outputs.writing(self.world), threadpool_limits(1):
            log.info("%s", plan_line(self.plan.describe(), self._total_memory, self.world.size))
            if self.load.batch:
                log.info(
                    "The visibilities do not fit in memory, and are streamed through %s.",
                    self._scratch,
                )
            if self.load.spills:
                log.info(
                    "The cube does not fit in memory, and a part is kept in %s.", self._scratch
                )
            yield

    def read(self) -> dict[int, Visibilities]:
        """Return this rank's visibilities of `plan`, by the index of their band."""
        with self.timing("reading"):
            return self.plan.data_source.read(self.band_comms, self.new_storage, self.world)

    def read_all(self) -> dict[str, dict[int, Visibilities]]:
        """Do `read` for the Stokes parameters of `plan` and of `plans`, in one pass."""
        source = self.plan.data_source
        if not isinstance(source, MsSource):
            return {"I": self.read()}
        pol = source.observation.selection.pol
        others = [cast(MsSource, self.plans[stokes].data_source) for stokes in pol[1:]]
        with self.timing("reading"):
            found = source.read_beside(
                others, lambda read: read(self.band_comms, self.new_storage), self.world
            )
        return dict(zip(pol, found, strict=True))

    def new_storage(self) -> ColumnStorage:
        """Return the storage for one band's visibilities."""
        batch = self.load.batch
        return MappedColumnStorage(self._scratch, batch) if batch else ColumnStorage()

    def describe(self) -> dict[str, Any]:
        """Return the summary's entries for the plan and for the data that were left out."""
        streamed = bool(self.world.sum(bool(self.load.batch)))
        extras = {
            "nthreads": self.threads.count,
            "memory": self._total_memory,
            "streamed": streamed,
            "cube_in_scratch": bool(self.world.sum(self.storage.has_spilled)),
        }
        return {"plan": self.plan.describe() | extras, "left_out": self.plan.data_source.losses}

    def close(self, command: str, facts: dict[str, Any]) -> Result:
        """Stage the summary of `command`, with its own `facts`. All ranks must call this."""
        return self.run_summary.close(
            command,
            facts,
            self.outputs,
            nthreads=self.threads.count,
            estimated_memory=self.load.memory,
        )
