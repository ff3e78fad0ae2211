"""Driving the solve of one sub-cube, with its checkpoints."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pfb_faceted.geometry import Single
from pfb_faceted.solvers.problem import Place, Problem, Solver, Tuning
from pfb_faceted.workers.result import Progress
from pfb_faceted.workers.resuming import Keeper
from pfb_faceted.workers.stopping import Stopper

_SECONDS_BETWEEN_CHECKPOINTS = 600


@dataclass(frozen=True)
class Scheme:
    """How to solve every sub-cube of a run."""

    solver: str
    tuning: Tuning
    checkpoint_every: int | None
    stopper: Stopper


@dataclass(frozen=True)
class Solution:
    """(own band, y, x) planes in Jy/pixel, and each band's noise in Jy/beam."""

    model: Single
    place: Place
    noise: list[float]


def solve(problem: Problem, scheme: Scheme, keeper: Keeper, tell: Progress) -> Solution | None:
    """Return the solution, or None after saving because the run must stop."""
    layout, saved = problem.layout, keeper.manifest
    place = Place(**saved["place"]) if saved else Place()
    if not problem.size:
        place = Place(finished=True, converged=True, variances=[0.0] * layout.nband)
    if place.finished:
        model = layout.new_frame()
        keeper.fill(layout.patches("model", layout.borders.core(model)))
    else:
        tell(0, "preparing")
        solver = _solver_class(scheme.solver)(problem, scheme.tuning, place)
        keeper.fill(solver.state())
        if not _iterate(solver, scheme, keeper, tell):
            return None
        model = solver.loop.model
        del solver
        patches = layout.patches("model", layout.borders.core(model))
        keeper.save(_facts(problem, place), patches, must=False)
    planes = layout.planes(model) * np.float32(problem.unit)
    return Solution(planes, place, problem.image_noise(place.variances).tolist())


def _solver_class(name: str) -> Callable[[Problem, Tuning, Place], Solver]:
    """Import a solver, which loads or compiles its kernels, only after the input's checks."""
    if name == "pdfb":
        from pfb_faceted.solvers.pdfb import PdfbSolver

        return PdfbSolver
    from pfb_faceted.solvers.fast import FastSolver

    return FastSolver


def _iterate(solver: Solver, scheme: Scheme, keeper: Keeper, tell: Progress) -> bool:
    """Advance to the end and return True, or save and return False."""
    place, team, stopper = solver.place, solver.problem.layout.team, scheme.stopper
    size, last_saved = sum(patch.values.nbytes for patch in solver.state()), time.perf_counter()
    while True:
        solver.advance()
        tell(solver.progress, solver.status)
        if place.finished:
            return True
        must_stop, began = stopper.is_due(team, size), time.perf_counter()
        if must_stop or (place.steps == 0 and _is_due(solver, scheme, began - last_saved)):
            keeper.save(_facts(solver.problem, place), solver.state(), must=must_stop)
            last_saved = time.perf_counter()
            stopper.seconds_to_save = last_saved - began
        if must_stop:
            return False


def _is_due(solver: Solver, scheme: Scheme, seconds: float) -> bool:
    if scheme.checkpoint_every:
        return solver.place.cycles % scheme.checkpoint_every == 0
    return bool(solver.problem.layout.team.sum(seconds > _SECONDS_BETWEEN_CHECKPOINTS))


def _facts(problem: Problem, place: Place) -> dict[str, Any]:
    return {"unit": problem.unit, "place": asdict(place)}
