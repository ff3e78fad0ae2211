"""Driving the solve of one sub-cube, with its checkpoints."""

import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pfb_faceted.solvers.problem import REPORT, BandResult, Place, Problem, Solver, Stepper, Tuning
from pfb_faceted.state import Patch
from pfb_faceted.team import Team
from pfb_faceted.workers.result import Progress
from pfb_faceted.workers.resuming import Keeper
from pfb_faceted.workers.stopping import Stopper

_SECONDS_BETWEEN_CHECKPOINTS = 600


@dataclass(frozen=True)
class Schedule:
    """When a run saves, and when it stops."""

    checkpoint_every: int | None
    stopper: Stopper


@dataclass(frozen=True)
class Method:
    """How to solve one sub-cube. `kept` yields what a finished solve keeps beside its results."""

    new_solver: Callable[[Place], Solver]
    place: type[Place] = Place
    kept: Callable[[], Iterable[Patch]] = tuple


@dataclass(frozen=True)
class Solution:
    """Where the solve ended, and a result in the problem's units for each of `own_bands`."""

    place: Place
    bands: list[BandResult]


def solve(
    problem: Problem,
    method: Method,
    schedule: Schedule,
    keeper: Keeper,
    tell: Progress,
) -> Solution | None:
    """Return the solution, or None after saving because the run must stop."""
    layout, saved = problem.layout, keeper.manifest
    place = method.place(**saved["place"]) if saved else method.place()
    if not problem.size:
        place = Place(finished=True, converged=True, noise=[0.0] * layout.nband)
    if place.finished:
        results = [blank_result(problem, index) for index in range(len(layout.own_bands))]
        keeper.fill([*_patches(problem, results), *method.kept()])
        return Solution(place, results)
    tell(0, "preparing")
    solver = method.new_solver(place)
    if not iterate(solver, problem.unit, schedule, keeper, tell):
        return None
    # A band without data keeps what the priors have given it.
    results = [
        solver.result(index, plane)
        if index in problem.bands
        else replace(blank_result(problem, index), model=plane)
        for index, plane in enumerate(layout.planes(solver.loop.model))
    ]
    del solver
    keeper.save(
        _facts(problem.unit, place), [*_patches(problem, results), *method.kept()], must=False
    )
    return Solution(place, results)


def blank_result(problem: Problem, index: int) -> BandResult:
    model = np.zeros(problem.grid.shape, np.float32)
    if (band := problem.bands.get(index)) is None:
        return BandResult(model, np.zeros(0, np.float32), np.zeros((0, len(REPORT))))
    weight = band.store.new(len(band.vis), np.float32)
    return BandResult(model, weight, np.zeros((len(band.blocks), len(REPORT))))


def _patches(problem: Problem, results: list[BandResult]) -> list[Patch]:
    offsets = {index: band.offset for index, band in problem.bands.items()}
    return [
        patch.under(f"result/{band}")
        for index, (band, result) in enumerate(zip(problem.layout.own_bands, results, strict=True))
        for patch in (
            Patch("model", (0, 0), result.model),
            Patch("weight", (offsets.get(index, 0),), result.weight),
            Patch("report", (0, 0), result.report),
        )
    ]


def solver_of(name: str) -> Callable[[Problem, Tuning, Place], Solver]:
    """Import a solver, which loads or compiles its kernels, only after the input's checks."""
    if name == "pdfb":
        from pfb_faceted.solvers.pdfb import PdfbSolver

        return PdfbSolver
    from pfb_faceted.solvers.fast import FastSolver

    return FastSolver


def iterate(
    solver: Stepper, unit: float, schedule: Schedule, keeper: Keeper, tell: Progress
) -> bool:
    """Take up the saved state, if any. Advance to the end and return True, or save and not."""
    keeper.fill(solver.state())
    place, team, stopper = solver.place, keeper.team, schedule.stopper
    size, last_saved = sum(patch.values.nbytes for patch in solver.state()), time.perf_counter()
    while True:
        solver.advance()
        tell(solver.progress, solver.status)
        if place.finished:
            return True
        must_stop, began = stopper.is_due(team, size), time.perf_counter()
        if must_stop or (place.steps == 0 and _is_due(place, team, schedule, began - last_saved)):
            keeper.save(_facts(unit, place), solver.state(), must=must_stop)
            last_saved = time.perf_counter()
            stopper.seconds_to_save = last_saved - began
        if must_stop:
            return False


def _is_due(place: Place, team: Team, schedule: Schedule, seconds: float) -> bool:
    if schedule.checkpoint_every:
        return place.cycles % schedule.checkpoint_every == 0
    return bool(team.sum(seconds > _SECONDS_BETWEEN_CHECKPOINTS))


def _facts(unit: float, place: Place) -> dict[str, Any]:
    return {"unit": unit, "place": asdict(place)}
