"""What a solver is given, and what it gives back."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.signed_pixels import SignedPixels
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.operator import operator_of
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.state import SolverState
from pfb_faceted.terms.base import Prior, PriorOptions

# The columns of `Misfit.report`.
REPORT = ("noise", "errors", "weight_factor")

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class HyperSaraOptions(PriorOptions):
    """The choices that shape a solve. None leaves the choice to the solver.

    Attributes:
        reweights: the most times that the weights are recomputed.
        cycles: the most major cycles.
        iterations: those of a minor cycle, or the most between reweightings.
        tolerance: the relative change of the model that ends the solve.
        learn_weights: whether the noise may differ from what the weights say by more than a scale.
        warm_start: whether compact sources are fitted as components.
        outside_reach: the direction cosine out to which they are sought beyond the image.
        bounds: where the first l2 bounds come from: chi-square, nnls or model.
        adapt_bounds: whether adaptive PPD may change them.
        reweighting: log-sum, or adaptive-ppd.
        lower_bound: that of the pixels; None gives a signed model.
        lifts_positivity: whether the default solver drops a bound of zero where the data demand.
        adapts_settling: whether its settling may end sooner, or later, as it learns the noise.
        more_priors: priors besides the package's own.
    """

    reweights: int | None = None
    cycles: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    warm_start: bool = True
    outside_reach: float = 0.0
    learn_weights: bool = True
    bounds: str = "chi-square"
    adapt_bounds: bool = True
    reweighting: str = "log-sum"
    lower_bound: float | None = 0.0
    lifts_positivity: bool = False
    adapts_settling: bool = True
    more_priors: tuple[type[Prior], ...] = ()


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
class LinePart:
    """The (y, x) model of a band's line, and its (visibility,) residual without the continuum's."""

    model: Float32Array
    residual: Complex64Array


@dataclass(frozen=True)
class BandResult:
    """What a solve gives for one band, in the problem's units.

    Attributes:
        sky: all that was fitted. Its model is the image that is written.
        weight: the (visibility,) weights that it was fitted with.
        report: the (block, 3) figures that `REPORT` names.
        centred_model: the sky at the frequency in the band's header, if flags or weights have
            moved the visibilities' mean frequency, to which `sky` belongs, away from that.
        residual: (visibility,) the data less the sky, if the solver has it already.
        line: the line's part in the model and `residual`, in a line cube.
        drawn: `Renderer.drawn`, if the model holds components.
    """

    sky: Sky
    weight: Float32Array
    report: Float64Array
    centred_model: Float32Array | None = None
    residual: Complex64Array | None = None
    line: LinePart | None = None
    drawn: Float64Array | None = None


def is_large(shape: tuple[int, int]) -> bool:
    """Tell whether the default solver keeps the diffuse cube of a (y, x) image on patches."""
    return shape[0] * shape[1] >= constants.LEAST_SPARSE_SIDE**2


class Stateful(Protocol):
    def state_slices(self) -> Iterator[StateSlice]: ...


class Problem:
    """One sub-cube's data, in units in which the visibilities and weights are about one.

    That makes a solve independent of the flux unit, and keeps single precision in range.

    Args:
        visibilities: those of each of `partition.own_bands`. They are rescaled in place.

    Attributes:
        unit: the flux of one unit, in Jy.
        bands: the rescaled visibilities of this rank's bands that have any, keyed by position in
            `partition.own_bands`.
        operators: the exact measurement operator of each.
        size: the number of visibilities in the whole sub-cube.
        signed: where the default solver lets the model be negative. Its parts share this.
        carried: returns the (y, x) model that another solve has left in this unit, by the band's
            index in the sub-cube. It goes with the components in a new state.
        on_progress: a solver calls it within an iteration that takes long.
    """

    def __init__(
        self,
        grid: ImageGrid,
        partition: Partition,
        visibilities: Sequence[Visibilities],
        start_and_mask: StartAndMask | None = None,
    ) -> None:
        self.grid = grid
        self.partition = partition
        self.signed = SignedPixels()
        self.carried: Callable[[int], Float32Array] | None = None
        self.on_progress: Callable[[], None] = lambda: None
        self.start_and_mask = start_and_mask or StartAndMask()
        self.bands = {index: band for index, band in enumerate(visibilities) if band.count}
        self.nthreads = partition.threads.each_of(len(self.bands))
        sums = partition.sum_over_bands(
            np.sum([np.zeros(4), *self.per_band(self._logs).values()], 0)
        )
        self.size = int(sums[0])
        # Geometric means, which a few huge values do not move.
        self.weight_unit, self.unit = np.exp(sums[1::2] / np.maximum(sums[::2], 1)).tolist()
        self.per_band(lambda index: self.bands[index].rescale(self.unit, self.weight_unit))
        self.operators = self.per_band(lambda i: operator_of(grid, self.bands[i], self.nthreads))

    def _logs(self, index: int) -> Float64Array:
        """Return the number and the sum of the logarithms of the weights, then of the values."""
        band = self.bands[index]
        sums = np.zeros((2, 2))
        for at in band.spans():
            for row, sizes in zip(sums, (band.weight[at], np.abs(band.vis[at])), strict=True):
                logs = np.log(sizes[(sizes > 0) & (sizes < np.inf)])
                row += len(logs), logs.sum(dtype=float)
        return band.band_comm.sum(sums.ravel())

    def allowed(self, index: int) -> NDArray[np.bool_]:
        """Return the (y, x) mask of one of this rank's bands."""
        if self.start_and_mask.mask is None:
            return np.broadcast_to(True, self.grid.shape)
        return self.start_and_mask.mask(
            self.partition.assignment.bands[self.partition.own_bands[index]]
        )

    def allowed_anywhere(self) -> NDArray[np.bool_] | None:
        """Return the (y, x) pixels that a band with data allows, if there is a mask.

        It is collective over the data workers.
        """
        if self.start_and_mask.mask is None or not self.partition.own_bands:
            return None
        own = np.zeros(self.grid.shape, np.float32)
        for index in self.bands:
            own += self.allowed(index)
        return self.partition.of_data_workers().sum_planes(own) > 0

    def part(self, box: Box) -> "Problem":
        """Return the problem of a box with even sides. Its visibilities are still the whole's."""
        part = copy(self)
        part.grid = self.grid.part(box)[0]
        part.partition = self.partition.part(box)
        part.start_and_mask = StartAndMask()
        if mask := self.start_and_mask.mask:
            bands = [self.partition.assignment.bands[band] for band in self.partition.own_bands]
            masks = {band: box.view(mask(band), self.grid.box).copy() for band in bands}
            part.start_and_mask = StartAndMask(mask=masks.__getitem__)
        return part

    def of_data_workers(self) -> "Problem":
        """Return this problem on `Partition.of_data_workers`."""
        problem = copy(self)
        problem.partition = self.partition.of_data_workers()
        return problem

    def allowed_planes(self) -> NDArray[np.bool_]:
        """Return the (own band or 1, y, x) mask; one without pixels on a rank without bands."""
        count = len(self.partition.own_bands)
        if self.start_and_mask.mask is None or not count:
            return np.ones((1, *(self.grid.shape if count else (0, 0))), bool)
        return np.stack([self.allowed(index) for index in range(count)])

    @property
    def has_start(self) -> bool:
        """Whether there is a first model, which is `carried` or else the user's."""
        return bool(self.carried or self.start_and_mask.start)

    def start(self, index: int) -> Float32Array:
        """Return the first (y, x) model of one of this rank's bands, in the problem's unit."""
        if self.carried:
            return self.carried(self.partition.own_bands[index]) * self.allowed(index)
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

        def run(index: int) -> Outcome:
            outcome = task(index)
            self.partition.storage.release()
            return outcome

        return dict(zip(self.bands, self.partition.threads.map(run, self.bands), strict=True))

    def total(self, values: Iterable[float]) -> float:
        """Return the sum over the sub-cube of a value for each of `bands`."""
        return float(self.partition.sum_over_bands(float(sum(values))))

    def every_band(self, values: dict[int, float]) -> list[float]:
        """Return a value for each band of the sub-cube, given those of `bands`; else zero."""
        own = [values.get(index, 0.0) for index in range(len(self.partition.own_bands))]
        return list(self.partition.every_band(own).tolist())


class Stepper(Protocol):
    """A scheme that its caller advances until its state is `finished`.

    To resume, build one with the saved state and fill its `state_slices`.
    """

    @property
    def state(self) -> SolverState: ...

    def advance(self) -> None:
        """Run one iteration, with whatever is due before and after it."""

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield this rank's part of all that the solve has changed, apart from `state`."""

    @property
    def progress(self) -> float:
        """The share of the expected work that is done."""

    @property
    def status(self) -> str:
        """A few words on where the solve stands."""


class Solver(Stepper, Protocol):
    """One that drives the primal-dual loop on a `Problem`."""

    def planes(self) -> Float32Array:
        """Return the (own band, y, x) model of the primal-dual iterations. Collective."""

    def result(self, index: int, plane: Float32Array) -> BandResult:
        """Return the result in one of `problem.bands`, given that one of `planes`."""
