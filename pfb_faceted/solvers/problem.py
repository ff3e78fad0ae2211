"""What a solver is given, and what it gives back."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from pfb_faceted.geometry import Double, ImageGrid, Single
from pfb_faceted.operators.gridder import Gridder
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.samples import Samples
from pfb_faceted.solvers.primal_dual import PrimalDual

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Tuning:
    """The choices that shape a solve. None leaves the choice to the solver.

    Attributes:
        facets: their number down and across.
        regularisation: a factor on both priors.
        low_rank: a further factor on the low-rank prior; zero leaves it out.
        reweights: the most times that the weights are recomputed.
        cycles: the most major cycles.
        iterations: those of a minor cycle, or the most between reweightings.
        tolerance: the relative change of the model that ends the solve.
    """

    facets: tuple[int, int] = (1, 1)
    overlap: float = 0.2
    regularisation: float = 1.0
    low_rank: float = 1.0
    reweights: int | None = None
    cycles: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    warm_start: bool = True


class Problem:
    """One sub-cube's data, in units in which the values and weights are about one.

    That makes a solve independent of the flux unit, and keeps single precision in range.

    Args:
        samples: those of each of `layout.own_bands`.

    Attributes:
        unit: the flux of one unit, in Jy.
        bands: the rescaled samples of this rank's bands that have any, by position.
    """

    def __init__(self, grid: ImageGrid, layout: Layout, samples: Sequence[Samples]) -> None:
        self.grid, self.layout = grid, layout
        sums = [(len(band), band.total_weight, band.chi_square(band.vis)) for band in samples]
        count, weight, power = layout.team.sum(np.sum([(0, 0, 0), *sums], axis=0))
        self.size = int(count)
        self.unit = float(np.sqrt(power / weight)) if power else 1.0
        self.weight_unit = float(weight / count) if count else 1.0
        self.bands = {
            index: replace(band, vis=band.vis / self.unit, weight=band.weight / self.weight_unit)
            for index, band in enumerate(samples)
            if len(band)
        }
        self.nthreads = layout.threads.each_of(len(self.bands))
        self.gridders = {
            index: Gridder(grid, band.uvw, nthreads=self.nthreads)
            for index, band in self.bands.items()
        }

    def per_band(self, task: Callable[[int], Outcome]) -> dict[int, Outcome]:
        """Run a task for each of `bands`, on the threads."""
        return dict(zip(self.bands, self.layout.threads.map(task, self.bands), strict=True))

    def total(self, values: Iterable[float]) -> float:
        """Return the sum of `values` over all ranks."""
        return float(self.layout.team.sum(sum(values)))

    def image_noise(self, variances: dict[int, float]) -> Double:
        """Return the noise of each band's natural dirty image in Jy/beam; zero without data."""
        noise = np.zeros(len(self.layout.own_bands))
        for index, variance in variances.items():
            noise[index] = self.unit * np.sqrt(variance / 2 / self.bands[index].total_weight)
        return self.layout.every_band(noise)


class Solver(Protocol):
    """A scheme that its caller advances stage by stage until it has `finished`.

    Attributes:
        cycles: the major cycles, or solves between reweightings, that are complete.
        variances: each band's noise, as the mean of weight · |noise|².
    """

    problem: Problem
    loop: PrimalDual
    cycles: int
    finished: bool
    converged: bool
    variances: dict[int, float]

    def advance(self, tick: Callable[[], None]) -> None:
        """Run the next stage, calling `tick` after each iteration."""

    @property
    def progress(self) -> float:
        """The share of the expected work that is done."""

    @property
    def status(self) -> str:
        """A few words on where the solve stands."""


def model_planes(solver: Solver) -> Single:
    """Return this rank's (own band, y, x) planes of the model in Jy/pixel."""
    return solver.problem.layout.planes(solver.loop.model) * np.float32(solver.problem.unit)
