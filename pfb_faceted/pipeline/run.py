"""The steps that the commands on Measurement Sets share: plan, read, and sum up."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pfb_faceted.core.column_storage import ColumnStorage, MappedColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.parallel.communicators import split_communicators
from pfb_faceted.pipeline.run_summary import RunSummary
from pfb_faceted.planning.memory_estimate import budget_of, check_memory, load_of
from pfb_faceted.planning.plan import make_plan
from pfb_faceted.report.text import plan_line
from pfb_faceted.settings import RunSettings

log = logging.getLogger(__name__)


class Run:
    """One rank's part in a run. Construction plans it, and refuses what cannot fit.

    Args:
        task: that of a `Job`.
        suffixes: gives the endings of the outputs, from the number of bands.
    """

    def __init__(
        self,
        settings: RunSettings,
        world: Communicator,
        task: str,
        suffixes: Callable[[int], Sequence[str]],
    ) -> None:
        self.settings, self.world, self.run_summary = settings, world, RunSummary(settings, world)
        self.threads, self.timing, node = (
            self.run_summary.threads,
            self.run_summary.timing,
            self.run_summary.node,
        )
        with self.timing("planning"):
            self.plan = make_plan(settings, world)
        job = self.plan.job(task, settings, world.size)
        self.own_subcubes = split_communicators(world, job.assignments)
        self.load = load_of(world.rank, job, self.threads.count, budget_of(settings, node.size))
        check_memory(job, self.load.memory, float(node.sum(self.load.memory)), settings)
        self._all_memory = int(world.sum(self.load.memory))
        self.outputs = Outputs(settings.output_filename, suffixes(len(self.plan.bands)))

    @contextmanager
    def writing(self) -> Iterator[None]:
        """The staged files appear when the block succeeds."""
        # The threads are ours; BLAS sees only small matrices.
        with self.outputs.writing(self.world), threadpool_limits(1):
            log.info("%s", plan_line(self.plan.describe(), self._all_memory, self.world.size))
            yield
        log.info("Wrote %s* in %.0f s.", self.outputs.prefix, self.run_summary.elapsed)

    def read(self) -> dict[int, Visibilities]:
        """Return the samples of this rank's bands."""
        band_ranks = {
            subcube_comms.assignment.bands[i]: subcube_comms.band_comm
            for subcube_comms in self.own_subcubes
            for i in subcube_comms.own_bands
        }
        new_storage: Callable[[], ColumnStorage] = ColumnStorage
        if self.load.batch:
            folder = Path(self.settings.scratch or self.outputs.prefix.parent)
            log.info("The visibilities do not fit in memory, and are streamed through %s.", folder)
            new_storage = partial(MappedColumnStorage, folder, self.load.batch)
        with self.timing("reading"):
            return self.plan.data_source.read(band_ranks, new_storage, self.world)

    def describe(self) -> dict[str, Any]:
        """Return the plan and the losses, as a summary has them."""
        streamed = bool(self.world.sum(bool(self.load.batch)))
        extras = {"nthreads": self.threads.count, "memory": self._all_memory, "streamed": streamed}
        return {"plan": self.plan.describe() | extras, "left_out": self.plan.data_source.losses}
