"""What a solver is given, and what it gives back."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.choose import gridder_of
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.primal_dual import PrimalDual

# The columns of `Misfit.report`.
REPORT = ("noise", "errors", "weight_factor")

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class HyperSaraOptions:
    """The choices that shape a solve. None leaves the choice to the solver.

    Attributes:
        facets: their number down and across.
        regularisation: a factor on both priors.
        low_rank: a further factor on the low-rank prior; zero leaves it out.
        reweights: the most times that the weights are recomputed.
        cycles: the most major cycles.
        iterations: those of a minor cycle, or the most between reweightings.
        tolerance: the relative change of the model that ends the solve.
        learn_weights: whether the noise, and not only its scale, may differ from the sets' weights.
        bounds: where the first l2 bounds come from: chi-square, nnls or model.
        reweighting: log-sum, or adaptive-ppd.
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
    learn_weights: bool = True
    bounds: str = "chi-square"
    adapt_bounds: bool = True
    reweighting: str = "log-sum"


@dataclass(frozen=True)
class StartAndMask:
    """What the user knows of the sky: whole (y, x) planes, by the band's number in the run.

    Attributes:
        start: a model in Jy/pixel that is nowhere negative.
        mask: the pixels that may hold flux.
    """

    start: Callable[[int], Float32Array] | None = None
    mask: Callable[[int], NDArray[np.bool_]] | None = None


@dataclass(frozen=True)
class BandResult:
    """One band's model, the (sample,) weights that it was fitted with, and `Misfit.report`."""

    model: Float32Array
    weight: Float32Array
    report: Float64Array


class Stateful(Protocol):
    def state_slices(self) -> Iterator[StateSlice]: ...


class Problem:
    """One sub-cube's data, in units in which the values and weights are about one.

    That makes a solve independent of the flux unit, and keeps single precision in range.

    Args:
        visibilities: those of each of `partition.own_bands`. They are rescaled in place.

    Attributes:
        unit: the flux of one unit, in Jy.
        bands: the rescaled samples of this rank's bands that have any, by position.
    """

    def __init__(
        self,
        grid: ImageGrid,
        partition: Partition,
        visibilities: Sequence[Visibilities],
        start_and_mask: StartAndMask | None = None,
    ) -> None:
        self.grid, self.partition, self.start_and_mask = (
            grid,
            partition,
            start_and_mask or StartAndMask(),
        )
        self.bands = {index: band for index, band in enumerate(visibilities) if band.count}
        self.nthreads = partition.threads.each_of(len(self.bands))
        sums = partition.sum_over_bands(
            np.sum([np.zeros(4), *self.per_band(self._logs).values()], 0)
        )
        self.size = int(sums[0])
        # Geometric means, which a few huge values do not move.
        self.weight_unit, self.unit = np.exp(sums[1::2] / np.maximum(sums[::2], 1)).tolist()
        self.per_band(lambda index: self.bands[index].rescale(self.unit, self.weight_unit))
        self.gridders = self.per_band(lambda i: gridder_of(grid, self.bands[i], self.nthreads))

    def _logs(self, index: int) -> Float64Array:
        """Return the number and the sum of the logarithms of the weights, then of the values."""
        band, sums = self.bands[index], np.zeros((2, 2))
        for at in band.spans():
            for row, sizes in zip(sums, (band.weight[at], np.abs(band.vis[at])), strict=True):
                logs = np.log(sizes[(sizes > 0) & (sizes < np.inf)])
                row += len(logs), logs.sum(dtype=float)
        return band.band_comm.sum(sums.ravel())

    def allowed(self, index: int) -> NDArray[np.bool_]:
        """Return the mask of one of this rank's bands."""
        if self.start_and_mask.mask is None:
            return np.broadcast_to(True, self.grid.shape)
        return self.start_and_mask.mask(
            self.partition.assignment.bands[self.partition.own_bands[index]]
        )

    def allowed_tile(self) -> NDArray[np.bool_]:
        """Return the (band or 1, y, x) mask of this rank's tile."""
        tile = self.partition.halo.tile
        if self.start_and_mask.mask is None or not tile.size:
            return np.ones((1, *tile.shape), bool)
        planes = map(self.start_and_mask.mask, self.partition.assignment.bands)
        return np.stack([tile.view(plane, self.partition.image).copy() for plane in planes])

    def start(self, index: int) -> Float32Array:
        """Return the user's model of one of this rank's bands."""
        assert self.start_and_mask.start
        plane = self.start_and_mask.start(
            self.partition.assignment.bands[self.partition.own_bands[index]]
        )
        effects = self.bands[index].effects if index in self.bands else None
        if effects and effects.sensitivity is not None:
            plane = plane * effects.sensitivity
        return (plane / self.unit * self.allowed(index)).astype(np.float32)

    def band_slices(self, bands: Mapping[int, Stateful]) -> Iterator[StateSlice]:
        for index, band in bands.items():
            yield from (
                state_slice.under(f"data/{self.partition.own_bands[index]}")
                for state_slice in band.state_slices()
            )

    def per_band(self, task: Callable[[int], Outcome]) -> dict[int, Outcome]:
        """Run a task for each of `bands`, on the threads."""
        return dict(zip(self.bands, self.partition.threads.map(task, self.bands), strict=True))

    def total(self, values: Iterable[float]) -> float:
        """Return the sum over the sub-cube of a value for each of `bands`."""
        return float(self.partition.sum_over_bands(float(sum(values))))

    def every_band(self, values: dict[int, float]) -> list[float]:
        """Return a value for each band of the sub-cube, given those of `bands`; else zero."""
        own = [values.get(index, 0.0) for index in range(len(self.partition.own_bands))]
        return list(self.partition.every_band(own).tolist())


@dataclass
class SolverState:
    """Where a solve stands. It is the same on all ranks, and is saved as it is.

    Attributes:
        cycles: the major cycles, or solves between reweightings, that are complete.
        steps: the iterations since then.
        variances: each band's noise, as the mean of weight · |noise|².
        noise: that of each band's natural dirty image.
        peaks: the (row, column) of each bright compact source.
        least_misfit: so far, in the measure by which divergence is judged.
        adaptations: the times that a block's bound has adapted.
        level: the noise in a pixel, against which the priors are weighed.
        distance: the rms by which the first model's pixels had to move.
        error_level: the factor by which calibration errors raise it.
        misfit: at the last look at the residual, in the solver's own measure.
        misfit_before: at the look before that.
        history: the iteration and the misfit at each look.
    """

    cycles: int = 0
    steps: int = 0
    iterations: int = 0
    finished: bool = False
    converged: bool = False
    variances: list[float] = field(default_factory=list)
    noise: list[float] = field(default_factory=list)
    peaks: list[list[int]] = field(default_factory=list)
    diverged: bool = False
    least_misfit: float | None = None
    adaptations: int = 0
    level: float = 1.0
    distance: float = 1.0
    error_level: float = 1.0
    misfit: float = 0.0
    misfit_before: float = 0.0
    history: list[list[float]] = field(default_factory=list)

    def record(self, misfit: float) -> None:
        self.misfit_before, self.misfit = self.misfit, misfit
        if np.isfinite(misfit):
            self.history.append([self.iterations, misfit])


class Stepper(Protocol):
    """A scheme that its caller advances until its place is `finished`.

    To resume, build one with the saved place and fill its `state_slices`.
    """

    @property
    def state(self) -> SolverState: ...

    def advance(self) -> None:
        """Run one iteration, with whatever is due before and after it."""

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield this rank's part of all that the solve has changed, apart from its place."""

    @property
    def progress(self) -> float:
        """The share of the expected work that is done."""

    @property
    def status(self) -> str:
        """A few words on where the solve stands."""


class Solver(Stepper, Protocol):
    """One that drives the primal-dual loop on a `Problem`."""

    loop: PrimalDual

    def result(self, index: int, plane: Float32Array) -> BandResult:
        """Return the result in one of `problem.bands`, given that plane of the loop's model."""
