"""What the driver is given for a solve, and the solve of a `Problem` up to its results."""

import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.problem import REPORT, BandResult, HyperSaraOptions, Problem, Solver
from pfb_faceted.solvers.state import SolverState


class Held(Protocol):
    """The data of a solve: how the ranks share them, and the flux of one unit in Jy."""

    @property
    def partition(self) -> Partition: ...

    @property
    def unit(self) -> float: ...


@dataclass(frozen=True)
class Beginning:
    """Where a solve begins; by default, from nothing.

    Attributes:
        state: fields of the solver's state.
        fill: loads the stored values into its arrays.
        model: returns the first (y, x) model of a new solve in its unit, by the plane's index.
    """

    state: Mapping[str, Any] = field(default_factory=dict)
    fill: Callable[[Iterable[StateSlice]], None] = lambda _: None
    model: Callable[[int], Float32Array] | None = None


@dataclass(frozen=True)
class Method:
    """How to solve a problem.

    Attributes:
        new_solver: is given a new or a saved state of type `state_type`.
        kept: yields what a finished solve keeps beside its results.
    """

    new_solver: Callable[[Any], Solver]
    state_type: type[SolverState]
    kept: Callable[[], Iterable[StateSlice]] = tuple


def method_of(name: str, problem: Problem, options: HyperSaraOptions) -> Method:
    """Return the solver with that name, pdfb or fast.

    It is imported only here, after the input's checks, because that loads or compiles its kernels.
    """
    if name == "pdfb":
        from pfb_faceted.solvers.hypersara.pdfb import PdfbSolver

        return Method(partial(PdfbSolver, problem, options), PdfbSolver.state_type)
    from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver

    return Method(partial(MajorCycleSolver, problem, options), MajorCycleSolver.state_type)


class Fit:
    """A `Stepper` that gives up its solver, and so its memory, as soon as that has finished.

    Attributes:
        bands: from then on, a result in the problem's units for each of `partition.own_bands`.
    """

    def __init__(
        self, problem: Problem, method: Method, beginning: Beginning, tell: Progress
    ) -> None:
        self._problem = problem
        self._kept = method.kept
        self._solver: Solver | None = None
        self._offsets = {index: band.offset for index, band in problem.bands.items()}
        self.progress = 0.0
        self.status = "preparing"
        self.bands: list[BandResult] = []
        empty = {"finished": True, "converged": True, "noise": [0.0] * problem.partition.nband}
        self.state = method.state_type.from_stored(beginning.state if problem.size else empty)
        if self.state.finished:
            self.bands = [
                _blank_result(problem, i) for i in range(len(problem.partition.own_bands))
            ]
            return
        tell(self.progress, self.status)
        problem.carried = beginning.model
        self._solver = method.new_solver(self.state)
        watched = weakref.proxy(self._solver)
        problem.on_progress = lambda: tell(watched.progress, watched.status)
        problem.on_progress()

    def advance(self) -> None:
        """Run one iteration of the solver, and take its results after the last."""
        problem = self._problem
        solver = self._solver
        assert solver
        solver.advance()
        self.progress, self.status = solver.progress, solver.status
        if self.state.finished:
            # A band without data keeps what the priors have given it.
            self.bands = [
                solver.result(index, plane)
                if index in problem.bands
                else replace(_blank_result(problem, index), sky=Sky({0: plane}))
                for index, plane in enumerate(solver.planes())
            ]
            self._solver = None

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield this rank's part of the solver's arrays or, at the end, of the results."""
        if self._solver:
            yield from self._solver.state_slices()
            return
        for index, result in enumerate(self.bands):
            name = f"result/{self._problem.partition.own_bands[index]}"
            yield StateSlice(f"{name}/model", (0, 0), result.sky.model)
            yield StateSlice(f"{name}/weight", (self._offsets.get(index, 0),), result.weight)
            yield StateSlice(f"{name}/report", (0, 0), result.report)
        yield from self._kept()


def _blank_result(problem: Problem, index: int) -> BandResult:
    """Return a result of zeros, for the band at an index in `partition.own_bands`."""
    sky = Sky({0: np.zeros(problem.grid.shape, np.float32)})
    if (band := problem.bands.get(index)) is None:
        return BandResult(sky, np.zeros(0, np.float32), np.zeros((0, len(REPORT))))
    weight = band.storage.new(len(band.vis), np.float32)
    return BandResult(sky, weight, np.zeros((len(band.blocks), len(REPORT))))
