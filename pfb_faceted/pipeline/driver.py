"""The one driver, which builds, resumes, iterates and saves every solve of a run."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import TypeVar

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import OutputError, remedy_for
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.threads import Threads
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.files.checkpoint import FORMAT_VERSION, Checkpoints, Manifest, Stored
from pfb_faceted.parallel.communicators import SubcubeComms
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.fit import Beginning, Fit, Held, Method
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.pipeline.resuming import check_data, check_settings
from pfb_faceted.pipeline.run import Run
from pfb_faceted.pipeline.stopping import Stopper
from pfb_faceted.pipeline.upgrade import can_continue, carried_over, upgrade
from pfb_faceted.settings import Deconvolving
from pfb_faceted.solvers.problem import Problem, StartAndMask, Stepper

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_CHECKPOINTS = 600

# The number of a band's values, and their checksum.
Digest = tuple[int, int]
Solving = TypeVar("Solving", bound=Stepper)
Value = TypeVar("Value")


class MustStop(Exception):  # noqa: N818
    """The ranks of a solve have saved it, because of a signal or the time limit."""


class Driver:
    """Each solve has a name, such as `continuum` or `QU/3`, under which it is saved.

    Construction refuses a checkpoint that the run may not use.

    Args:
        identity: the settings on which the model depends, from `identity_of`.

    Attributes:
        resumes: whether there is a checkpoint to go on from.
    """

    def __init__(self, run: Run, settings: Deconvolving, identity: Manifest) -> None:
        self._run = run
        self._identity = dict(identity)
        self._every = settings.checkpoint_every
        self.stopper = Stopper(run.world, run.run_summary.began, settings.time_limit)
        self.checkpoints = Checkpoints(run.outputs.prefix)
        names = self.checkpoints.saved()
        if names and not settings.resume and not settings.overwrite:
            raise OutputError(
                f"{self.checkpoints.folder} holds an unfinished run; pass --resume to continue it,"
                " or --overwrite to start afresh."
            )
        self.resumes = bool(names and settings.resume)
        self._stored: dict[str, Stored] = {}
        self._earlier: dict[str, Stored] = {}
        self._has_begun_anew = False
        for name in names if self.resumes else ():
            stored = self.checkpoints.load(name)
            if stored.manifest["format_version"] == FORMAT_VERSION:
                self._stored[name] = stored
            else:
                self._earlier |= upgrade(name, stored, settings, identity["mask"])
        for stored in (self._earlier | self._stored).values():
            check_settings(stored, identity, settings)

    def problem(
        self, comms: SubcubeComms, bands: Sequence[Visibilities], start_and_mask: StartAndMask
    ) -> Problem:
        """Return the problem of some planes, given the visibilities of `comms.own_bands`."""
        run = self._run
        # The planes of a shared band have one communicator, on which they must take turns.
        threads = Threads() if comms.band_comm.size > 1 and len(bands) > 1 else run.threads
        shape = len(comms.assignment.bands), *run.plan.grid.shape
        partition = Partition(shape, threads, comms, run.storage)
        return Problem(run.plan.grid, partition, bands, start_and_mask)

    def fit(
        self, name: str, problem: Problem, digests: list[Digest], method: Method, tell: Progress
    ) -> Fit:
        """Do `solve` with one of the solvers that give a result for each band."""
        return self.solve(name, problem, digests, lambda at: Fit(problem, method, at, tell), tell)

    def solve(
        self,
        name: str,
        held: Held,
        digests: list[Digest],
        build: Callable[[Beginning], Solving],
        tell: Progress,
    ) -> Solving:
        """Return a solver that has finished, or save it and raise `MustStop`. Collective.

        Args:
            digests: those of the data in each of `held.partition.own_bands`.
            build: makes the solver, whose arrays are then filled from any checkpoint.
        """
        partition = held.partition
        pairs = zip(partition.assignment.bands, partition.every_band(digests, (2,)), strict=True)
        data = [{"band": band, "samples": int(n), "checksum": int(crc)} for band, (n, crc) in pairs]
        beginning = self._beginning(name, held, data)
        solver = build(beginning)
        beginning.fill(solver.state_slices())
        state = solver.state
        comm = partition.comm
        size = sum(state_slice.values.nbytes for state_slice in solver.state_slices())
        last_saved = time.perf_counter()
        while not state.finished:
            solver.advance()
            tell(solver.progress, solver.status)
            must_stop = not state.finished and self.stopper.is_due(comm, size)
            began = time.perf_counter()
            if state.finished or must_stop or self._is_due(solver, comm, began - last_saved):
                facts = {"data": data, "unit": held.unit, "state": asdict(state)}
                self._save(name, comm, facts, solver.state_slices(), must=must_stop)
                last_saved = time.perf_counter()
                if not state.finished:
                    self.stopper.seconds_to_save = last_saved - began
            if must_stop:
                raise MustStop
        return solver

    def settled(self, name: str, key: str, choice: Value) -> Value:
        """Return what a solve's checkpoint has for a choice, or else the one given, and keep that.

        A choice that rests on thresholds might fall otherwise on the machine that resumes.
        """
        kept: Value = self._manifest(name).get("settings", {}).get(key, choice)
        self._identity[key] = kept
        return kept

    def has_finished(self, name: str) -> bool:
        """Tell whether the run began with a checkpoint of this solve's end."""
        return bool(self._manifest(name).get("state", {}).get("finished"))

    def remove_checkpoints(self) -> None:
        """Remove them, but for an earlier release's that could not be continued. Collective."""
        is_kept = self._run.world.sum(self._has_begun_anew)
        if self._run.world.is_root:
            self.checkpoints.remove(self._earlier.values() if is_kept else ())
        self._run.world.barrier()

    def _manifest(self, name: str) -> Manifest:
        stored = self._stored.get(name) or self._earlier.get(name)
        return stored.manifest if stored else {}

    def _beginning(self, name: str, held: Held, data: list[Manifest]) -> Beginning:
        stored = self._stored.get(name)
        if earlier := self._earlier.get(name):
            comm = held.partition.comm
            # Later solves rest on earlier ones, as Q does on I.
            if comm.sum(self._has_begun_anew or not can_continue(earlier, held, data)):
                if comm.is_root and not (stored or self._has_begun_anew):
                    log.warning(
                        "The data or the mask are not as an earlier release read them, so the model"
                        " in %s starts a new solve. Its files will be kept in %s.",
                        self.checkpoints.folder,
                        self.checkpoints.kept_folder(self._earlier.values()),
                    )
                self._has_begun_anew = True
                if not stored:
                    return carried_over(earlier, held)
        if not (stored := stored or earlier):
            return Beginning()
        check_data(stored, data)
        return Beginning(stored.manifest["state"], stored.fill)

    def _is_due(self, solver: Stepper, comm: Communicator, seconds: float) -> bool:
        if solver.state.steps:
            return False
        if self._every:
            return solver.state.cycles % self._every == 0
        return bool(comm.sum(seconds > _SECONDS_BETWEEN_CHECKPOINTS))

    def _save(
        self,
        name: str,
        comm: Communicator,
        facts: Manifest,
        arrays: Iterable[StateSlice],
        *,
        must: bool,
    ) -> None:
        """Write a checkpoint. If that fails, the run goes on unless it `must` be saved."""
        try:
            self.checkpoints.save(name, comm, {"settings": self._identity} | facts, arrays)
        except OSError as error:
            problem = f"Cannot write to {self.checkpoints.folder} ({error.strerror})"
            if must:
                raise OutputError(
                    f"{problem}; {remedy_for(error)}, and --resume from any earlier checkpoint."
                ) from error
            if comm.is_root:
                log.warning("%s; going on. Any earlier checkpoint is intact.", problem)


def digests_of(bands: Iterable[Visibilities]) -> list[Digest]:
    """Return those of some bands, which no `Problem` has rescaled yet. Collective."""
    return [(band.count, band.digest()) for band in bands]


def on_root(world: Communicator, task: Callable[[], Value]) -> Value:
    """Run solves on the root alone. All ranks get the task's JSON value, or its `MustStop`."""
    try:
        outcome = [task()] if world.is_root else []
    except MustStop:
        outcome = []
    shared: list[Value] = world.gather_lists(outcome)
    if not shared:
        raise MustStop
    return shared[0]


def part_of(tell: Progress, start: float, end: float, label: str = "") -> Progress:
    """Return what tells of the work between two shares of the whole, with a label before it."""
    return lambda share, status: tell(start + (end - start) * min(share, 1), label + status)
