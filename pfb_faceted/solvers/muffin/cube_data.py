"""The data of a cube as MUFFIN takes them: dirty images, or visibilities with major cycles."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.constants import NOISY
from pfb_faceted.solvers.hypersara.band_fit import Band, ResidualTerms
from pfb_faceted.solvers.muffin.dirty_planes import DirtyPlane, chosen_kinds, quadratic_of
from pfb_faceted.solvers.muffin.quadratic import Quadratic, quadratic_on_cells
from pfb_faceted.solvers.problem import Problem

# A band is weighed down once its noise is this many times the median. A line's sidelobes raise
# the first estimates too, so smaller differences are not believed.
NOISE_DOUBT = NOISY**0.5

# Returns the (y, x) model in one of this rank's bands.
Planes = Callable[[int], Float32Array]


class CubeData:
    """Fits whose values are about one, by position in `partition.own_bands`.

    Attributes:
        unit: the flux of one unit, in Jy.
        noise: the median of the fits' own.
        floors: the (own band,) noise that is known to be there.
    """

    partition: Partition
    fits: dict[int, Quadratic]
    unit: float

    def _weigh_bands(self) -> None:
        """Weigh down the bands that are much noisier than the rest."""
        count = len(self.partition.own_bands)
        own = [self.fits[i].noise if i in self.fits else 0 for i in range(count)]
        every = self.partition.every_band(own)
        self.noise = float(np.median(every[every > 0])) if every.any() else 1.0
        self.floors = np.zeros(count)
        self._trust = {
            i: min(NOISE_DOUBT * self.noise / (own[i] or 1e-30), 1) ** 2 for i in self.fits
        }
        for index, fit in self.fits.items():
            fit.weight *= self._trust[index]
            fit.spectrum *= self._trust[index]

    def major_cycle(self, planes: Planes) -> None:
        """Correct the fits by the exact residual, where they only approximate the data."""

    def state_slices(self) -> Iterator[StateSlice]:
        yield from ()


class ImageData(CubeData):
    """`edges` is periodic, open or auto, and `colour` white, psf or auto.

    Attributes:
        edges, colour: what was chosen.
    """

    def __init__(
        self, partition: Partition, planes: Mapping[int, DirtyPlane], edges: str, colour: str
    ) -> None:
        def mean(measure: Callable[[DirtyPlane], float]) -> float:
            own = partition.threads.map(measure, planes.values())
            total, count = partition.sum_over_bands([sum(own), len(own)])
            return float(total / count)

        edges, colour = chosen_kinds(mean, edges, colour)
        kinds = {"is_periodic": edges == "periodic", "is_white": colour == "white"}
        self.partition = partition
        self.edges = edges
        self.colour = colour
        self.unit = float(np.exp(mean(lambda plane: np.log(float(np.nanmax(np.abs(plane.dirty)))))))

        def fit(index: int) -> Quadratic:
            scaled = DirtyPlane(planes[index].dirty / np.float32(self.unit), planes[index].psf)
            return quadratic_of(scaled, partition.own_bands[index], scaled.noise(**kinds), **kinds)

        self.fits = dict(zip(planes, partition.threads.map(fit, planes), strict=True))
        self._weigh_bands()


class VisibilityData(CubeData):
    """The major-cycle solver's uv cells, with weights that sum to one in the mean band."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.partition = problem.partition
        self.unit = problem.unit
        self.bands = problem.per_band(lambda index: Band(problem, index))
        empty = np.zeros(problem.grid.shape, np.float32)
        problem.per_band(lambda index: self._measure(index, empty))
        total = problem.total(band.total_weight for band in self.bands.values())
        self._scale = problem.total([len(self.bands)]) / total
        self.fits = problem.per_band(self._fit)
        self._weigh_bands()

    def _measure(self, index: int, plane: Float32Array) -> None:
        band = self.bands[index]
        band.compute_residual(Sky({0: plane}), ResidualTerms())
        band.residual = None
        assert band.cell_fit
        band.cell_fit.set_target(plane)

    def _noise(self, index: int) -> float:
        return float(self._scale * self.bands[index].misfit.band_variance / 2) ** 0.5

    def _fit(self, index: int) -> Quadratic:
        band = self.bands[index]
        return quadratic_on_cells(
            band.fit,
            band.cells,
            self.problem.grid.shape,
            self._scale * band.fit.weight,
            self._noise(index),
            self.partition.own_bands[index],
        )

    def major_cycle(self, planes: Planes) -> None:
        def run(index: int) -> None:
            self._measure(index, planes(index))
            factor = self._scale * self._trust[index]
            self.fits[index].weight[...] = factor * self.bands[index].fit.weight
            self.floors[index] = self._noise(index)

        self.problem.per_band(run)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.problem.band_slices(self.bands)
        cell_fits = {index: band.cell_fit for index, band in self.bands.items() if band.cell_fit}
        yield from self.problem.band_slices(cell_fits)
        for index, fit in self.fits.items():
            band = self.partition.own_bands[index]
            start = self.bands[index].fit.own.start
            yield StateSlice(f"data/{band}/target", (start,), fit.target)
            yield StateSlice(f"data/{band}/cell_weight", (start,), fit.weight)
            yield StateSlice(f"data/{band}/floor", (0,), self.floors[index : index + 1])
