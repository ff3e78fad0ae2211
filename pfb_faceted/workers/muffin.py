"""`muffin`: a cube with any spectra, from Measurement Sets or from dirty images."""

import logging
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.errors import InputError
from pfb_faceted.geometry import Single
from pfb_faceted.operators.convolution import Convolution, centred
from pfb_faceted.parallel.launch import world
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.solvers.dirty_planes import DirtyPlane
from pfb_faceted.solvers.problem import BandResult, Problem
from pfb_faceted.workers.band_images import BandFacts, BandImages
from pfb_faceted.workers.deconvolution import UNCONVERGED, Deconvolution
from pfb_faceted.workers.imaging import ImagingRun
from pfb_faceted.workers.products import Products
from pfb_faceted.workers.result import Progress, Result, no_progress
from pfb_faceted.workers.resuming import Keeper
from pfb_faceted.workers.settings import MuffinSettings
from pfb_faceted.workers.solving import blank_result, iterate
from pfb_faceted.workers.supply import ImageSupply

if TYPE_CHECKING:
    from pfb_faceted.solvers.cube_data import CubeData

log = logging.getLogger(__name__)


def muffin(settings: MuffinSettings, progress: Progress = no_progress) -> Result:
    """Deconvolve all bands together, with sparsity in each image and in each spectrum."""
    with (ranks := world()).guard():
        run = ImagingRun("muffin", settings, ranks, "ada-pt" if settings.is_tuned else "muffin")
        return (_FromImages if settings.dirty else _FromSets)(run, settings).go(progress)


class _Muffin(Deconvolution):
    """The solvers are imported, and their kernels loaded, only after the input's checks."""

    def __init__(self, run: ImagingRun, settings: MuffinSettings) -> None:
        super().__init__(run, settings)
        shape = len(run.plan.bands), *run.plan.grid.shape
        self.settings, self.layout = settings, Layout(shape, run.threads, run.posts[0])
        self.facts: dict[str, Any] = {}

    def _keeper(self, digests: list[tuple[int, int]]) -> Keeper:
        return Keeper(self.checkpoints, self.identity, self.layout, digests)

    def _model(self, data: "CubeData", keeper: Keeper, progress: Progress) -> list[Single] | None:
        """Return this rank's planes in the data's units, or None after saving."""
        from pfb_faceted.solvers.muffin import MuffinPlace, MuffinSolver, Recipe

        given, bands, mask = self.settings, self.layout.own_bands, self.guide.mask
        recipe = Recipe(
            given.solver,
            given.basis,
            (given.spatial_weight, given.spectral_weight),
            given.tune,
            given.flat_weights,
            given.tikhonov,
            given.noise,
            given.iterations,
            given.tolerance,
        )
        everywhere = np.ones(self.layout.image.shape, bool)
        place = MuffinPlace(**keeper.manifest["place"]) if keeper.manifest else MuffinPlace()
        solver = MuffinSolver(data, recipe, [mask(n) if mask else everywhere for n in bands], place)
        if not iterate(solver, data.unit, self.schedule, keeper, progress):
            return None
        spatial, spectral = (data.unit * weight for weight in place.weights)
        log.info(
            "The weights were --spatial-weight %.4g --spectral-weight %.4g.", spatial, spectral
        )
        units = [1, data.unit, data.unit, data.unit**2]
        self.facts |= {
            "spatial_weight": spatial,
            "spectral_weight": spectral,
            "tikhonov": solver.objective.tikhonov,
            "tuning": (np.reshape(place.tuning, (-1, 4)) * units).tolist(),
        }
        self.ending: dict[str, Any] = {
            "bands": self.layout.roster.bands,
            **{
                key: getattr(place, key) for key in ("converged", "cycles", "iterations", "history")
            },
            "noise": [data.unit * each for each in place.noise],
        }
        return [solver.plane(index) for index in range(len(bands))]

    def report(self, products: Products) -> dict[str, Any]:
        if not (converged := self.ending["converged"]):
            log.warning(UNCONVERGED)
        return {"converged": converged, "subcubes": [self.ending], "muffin": self.facts}


class _FromSets(_Muffin):
    def solve(self, products: Products, progress: Progress) -> bool:
        from pfb_faceted.solvers.cube_data import VisibilityData

        samples = {band: self.samples[band] for band in self.layout.own_bands}
        with self.run.timing("solving"):
            keeper = self._keeper([(band.count, band.digest()) for band in samples.values()])
            problem = Problem(self.run.plan.grid, self.layout, [*samples.values()], self.guide)
            if (planes := self._model(data := VisibilityData(problem), keeper, progress)) is None:
                return False
        results = [
            BandResult(plane, band.weights.weight, band.weights.report)
            if (band := data.bands.get(index))
            else blank_result(problem, index)
            for index, plane in enumerate(planes)
        ]
        self.add_images(products, samples, results)
        return True


class _FromImages(_Muffin):
    def read(self) -> None:
        supply = self.run.plan.supply
        assert isinstance(supply, ImageSupply)
        with self.run.timing("reading"):
            pairs = enumerate(map(supply.cubes.read, self.layout.own_bands))
            self.planes = {index: DirtyPlane(*pair) for index, pair in pairs if pair}
        if not self.run.world.sum(len(self.planes)):
            raise InputError(
                f"Every band of {self.settings.dirty[0]} or its PSF is blank; check them."
            )

    def _digest(self, index: int) -> tuple[int, int]:
        if (plane := self.planes.get(index)) is None:
            return 0, 0
        checksum = zlib.crc32(plane.psf.tobytes(), zlib.crc32(plane.dirty.tobytes()))
        return int(np.isfinite(plane.dirty).sum()), checksum

    def solve(self, products: Products, progress: Progress) -> bool:
        from pfb_faceted.solvers.cube_data import ImageData

        layout, settings = self.layout, self.settings
        with self.run.timing("solving"):
            keeper = self._keeper(list(map(self._digest, range(len(layout.own_bands)))))
            data = ImageData(layout, self.planes, settings.edges, settings.noise_colour)
            log.info("Taking --edges %s and --noise-colour %s.", data.edges, data.colour)
            self.facts |= {"edges": data.edges, "noise_colour": data.colour}
            if (models := self._model(data, keeper, progress)) is None:
                return False
        noise = np.array(self.ending["noise"])
        typical = np.median(noise[noise > 0])

        def add(index: int) -> None:
            band, operator = layout.own_bands[index], data.fits[index].operator
            assert isinstance(operator, Convolution)
            plane, unit = self.planes[index], np.float32(data.unit)
            residual = plane.dirty - unit * operator.pixels(operator.forward(models[index]))
            facts = BandFacts(int(np.isfinite(residual).sum()), max(noise[band] / typical, 1) ** -2)
            facts.reduced_chi_square = float(
                np.nanmean((residual.astype(float) / noise[band]) ** 2)
            )
            planes = {"dirty": plane.dirty, "psf": centred(plane.psf, residual.shape)}
            planes |= {"model": unit * models[index], "residual": residual}
            products.add(band, BandImages(planes, facts))

        with self.run.timing("imaging"):
            layout.threads.map(add, self.planes if layout.crew.leads else ())
        return True
