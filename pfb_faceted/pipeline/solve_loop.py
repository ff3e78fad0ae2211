"""Driving the solve of one sub-cube, with its checkpoints."""

import time
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.state import StateSlice
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.pipeline.resuming import SubcubeCheckpoint
from pfb_faceted.pipeline.stopping import Stopper
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.problem import (
    REPORT,
    BandResult,
    HyperSaraOptions,
    Problem,
    Solver,
    Stepper,
)
from pfb_faceted.solvers.state import SolverState

_SECONDS_BETWEEN_CHECKPOINTS = 600


@dataclass(frozen=True)
class CheckpointPolicy:
    """When a run saves, and when it stops."""

    checkpoint_every: int | None
    stopper: Stopper


@dataclass(frozen=True)
class Method:
    """How to solve one sub-cube.

    Attributes:
        new_solver: is given a new or a saved state of type `state_type`.
        kept: yields what a finished solve keeps beside its results.
    """

    new_solver: Callable[[Any], Solver]
    state_type: type[SolverState]
    kept: Callable[[], Iterable[StateSlice]] = tuple


@dataclass(frozen=True)
class Solution:
    """Where the solve ended, and a result in the problem's units for each of `own_bands`."""

    state: SolverState
    bands: list[BandResult]


def solve(
    problem: Problem,
    method: Method,
    checkpoint_policy: CheckpointPolicy,
    checkpoint: SubcubeCheckpoint,
    tell: Progress,
) -> Solution | None:
    """Return the solution, or None after saving because the run must stop."""
    partition = problem.partition
    saved = checkpoint.manifest
    state = method.state_type.from_stored(saved["place"] if saved else {})
    if not problem.size:
        state = method.state_type(finished=True, converged=True, noise=[0.0] * partition.nband)
    if state.finished:
        results = [blank_result(problem, index) for index in range(len(partition.own_bands))]
        checkpoint.fill([*_state_slices(problem, results), *method.kept()])
        return Solution(state, results)
    tell(0, "preparing")
    solver = method.new_solver(state)
    # A weak reference lets the solver's memory go as soon as it has finished.
    watched = weakref.proxy(solver)
    problem.on_progress = lambda: tell(watched.progress, watched.status)
    problem.on_progress()
    if not iterate(solver, problem.unit, checkpoint_policy, checkpoint, tell):
        return None
    # A band without data keeps what the priors have given it.
    results = [
        solver.result(index, plane)
        if index in problem.bands
        else replace(blank_result(problem, index), sky=Sky({0: plane}))
        for index, plane in enumerate(solver.planes())
    ]
    del solver
    checkpoint.save(
        _facts(problem.unit, state), [*_state_slices(problem, results), *method.kept()], must=False
    )
    return Solution(state, results)


def blank_result(problem: Problem, index: int) -> BandResult:
    sky = Sky({0: np.zeros(problem.grid.shape, np.float32)})
    if (band := problem.bands.get(index)) is None:
        return BandResult(sky, np.zeros(0, np.float32), np.zeros((0, len(REPORT))))
    weight = band.storage.new(len(band.vis), np.float32)
    return BandResult(sky, weight, np.zeros((len(band.blocks), len(REPORT))))


def _state_slices(problem: Problem, results: list[BandResult]) -> list[StateSlice]:
    offsets = {index: band.offset for index, band in problem.bands.items()}
    return [
        state_slice.under(f"result/{band}")
        for index, (band, result) in enumerate(
            zip(problem.partition.own_bands, results, strict=True)
        )
        for state_slice in (
            StateSlice("model", (0, 0), result.sky.model),
            StateSlice("weight", (offsets.get(index, 0),), result.weight),
            StateSlice("report", (0, 0), result.report),
        )
    ]


def method_of(name: str, problem: Problem, options: HyperSaraOptions) -> Method:
    """Return the solver with that name, pdfb or fast.

    It is imported only here, after the input's checks, because that loads or compiles its kernels.
    """
    if name == "pdfb":
        from pfb_faceted.solvers.hypersara.pdfb import PdfbSolver

        return Method(partial(PdfbSolver, problem, options), PdfbSolver.state_type)
    from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver

    return Method(partial(MajorCycleSolver, problem, options), MajorCycleSolver.state_type)


def iterate(
    solver: Stepper,
    unit: float,
    checkpoint_policy: CheckpointPolicy,
    checkpoint: SubcubeCheckpoint,
    tell: Progress,
) -> bool:
    """Advance from the checkpoint, if there is one. Return False if the run had to stop."""
    checkpoint.fill(solver.state_slices())
    state = solver.state
    comm = checkpoint.comm
    stopper = checkpoint_policy.stopper
    size = sum(state_slice.values.nbytes for state_slice in solver.state_slices())
    last_saved = time.perf_counter()
    while True:
        solver.advance()
        tell(solver.progress, solver.status)
        if state.finished:
            return True
        must_stop = stopper.is_due(comm, size)
        began = time.perf_counter()
        if must_stop or (
            state.steps == 0 and _is_due(state, comm, checkpoint_policy, began - last_saved)
        ):
            checkpoint.save(_facts(unit, state), solver.state_slices(), must=must_stop)
            last_saved = time.perf_counter()
            stopper.seconds_to_save = last_saved - began
        if must_stop:
            return False


def _is_due(
    state: SolverState, comm: Communicator, checkpoint_policy: CheckpointPolicy, seconds: float
) -> bool:
    if checkpoint_policy.checkpoint_every:
        return state.cycles % checkpoint_policy.checkpoint_every == 0
    return bool(comm.sum(seconds > _SECONDS_BETWEEN_CHECKPOINTS))


def _facts(unit: float, state: SolverState) -> dict[str, Any]:
    # The checkpoint format calls the solver state "place".
    return {"unit": unit, "place": state.stored()}
