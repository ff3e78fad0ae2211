"""What a solver is given, and what it gives back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np

from pfb_faceted.geometry import Double, ImageGrid
from pfb_faceted.operators.gridder import Gridder
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.samples import Samples
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.state import Patch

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
        sums = [(band.count, band.total_weight, band.chi_square(band.vis)) for band in samples]
        count, weight, power = layout.sum_over_bands(np.sum([(0, 0, 0), *sums], axis=0))
        self.size = int(count)
        self.unit = float(np.sqrt(power / weight)) if power else 1.0
        self.weight_unit = float(weight / count) if count else 1.0
        self.bands = {
            index: replace(band, vis=band.vis / self.unit, weight=band.weight / self.weight_unit)
            for index, band in enumerate(samples)
            if band.count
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
        """Return the sum over the sub-cube of a value for each of `bands`."""
        return float(self.layout.sum_over_bands(float(sum(values))))

    def every_band(self, values: dict[int, float]) -> list[float]:
        """Return a value for each band of the sub-cube, given those of `bands`; else zero."""
        own = [values.get(index, 0.0) for index in range(len(self.layout.own_bands))]
        return list(self.layout.every_band(own).tolist())

    def image_noise(self, variances: list[float]) -> Double:
        """Return the noise of each band's natural dirty image in Jy/beam; zero without data."""
        spreads = self.every_band({i: 0.5 / band.total_weight for i, band in self.bands.items()})
        return self.unit * np.sqrt(np.multiply(variances, spreads))


@dataclass
class Place:
    """Where a solve stands. It is the same on all ranks, and is saved as it is.

    Attributes:
        cycles: the major cycles, or solves between reweightings, that are complete.
        steps: the iterations since then.
        variances: each band's noise, as the mean of weight · |noise|².
        level: the noise in a pixel, against which the priors are weighed.
        error_level: the factor by which calibration errors raise it.
        misfit: at the last look at the residual, in the solver's own measure.
        misfit_before: at the look before that.
    """

    cycles: int = 0
    steps: int = 0
    iterations: int = 0
    finished: bool = False
    converged: bool = False
    variances: list[float] = field(default_factory=list)
    level: float = 1.0
    error_level: float = 1.0
    misfit: float = 0.0
    misfit_before: float = 0.0


class Solver(Protocol):
    """A scheme that its caller advances until its place is `finished`.

    To resume, build one with the saved place and fill its `state`.
    """

    problem: Problem
    loop: PrimalDual
    place: Place

    def advance(self) -> None:
        """Run one iteration, with whatever is due before and after it."""

    def state(self) -> Iterator[Patch]:
        """Yield this rank's part of all that the solve has changed, apart from its place."""

    @property
    def progress(self) -> float:
        """The share of the expected work that is done."""

    @property
    def status(self) -> str:
        """A few words on where the solve stands."""
