"""`muffin --whole-cube`: the published algorithm, on all voxels at once."""

import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.operators.transforms.convolution import Convolution, centred
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.band_images import BandFacts, BandImages
from pfb_faceted.pipeline.deconvolution import Deconvolution
from pfb_faceted.pipeline.driver import Digest
from pfb_faceted.pipeline.fit import Beginning, Held
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.planning.data_sources import DirtyCubeSource
from pfb_faceted.settings import MuffinSettings
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.muffin.dirty_planes import DirtyPlane, digest_of
from pfb_faceted.solvers.problem import BandResult

if TYPE_CHECKING:
    from pfb_faceted.solvers.muffin.cube_data import CubeData
    from pfb_faceted.solvers.muffin.solver import MuffinOptions

log = logging.getLogger(__name__)


def muffin_options(settings: MuffinSettings) -> "MuffinOptions":
    """Return the user's choices for the solver."""
    from pfb_faceted.solvers.muffin.solver import MuffinOptions

    return MuffinOptions(
        splitting=settings.solver,
        basis=settings.basis,
        weights=(settings.spatial_weight, settings.spectral_weight),
        tune_given=settings.tune,
        flat=settings.flat_weights,
        tikhonov=settings.tikhonov,
        noise=settings.noise,
        iterations=settings.iterations,
        tolerance=settings.tolerance,
    )


class _Muffin(Deconvolution):
    """The steps that both kinds of input share.

    The solvers are imported inside methods, so that bad input is reported before kernels load.
    """

    def __init__(self, run: ImagingRun, settings: MuffinSettings) -> None:
        super().__init__(run, settings)
        self.settings = settings
        self.facts: dict[str, Any] = {}

    def _model(
        self, held: Held, data: "CubeData", digests: list[Digest], progress: Progress
    ) -> list[Float32Array]:
        """Solve, and return this rank's (y, x) planes in units of `data.unit`."""
        from pfb_faceted.solvers.muffin.solver import MuffinSolver, MuffinState

        settings = self.settings
        bands = held.partition.own_bands
        mask = self.start_and_mask.mask
        everywhere = np.ones(held.partition.image.shape, bool)
        allowed = [mask(band) if mask else everywhere for band in bands]
        signed = [everywhere] * len(bands) if settings.positivity == "off" else None

        def build(beginning: Beginning) -> MuffinSolver:
            state = MuffinState.from_stored(beginning.state)
            start = np.array([*map(beginning.model, bands)]) if beginning.model and bands else None
            return MuffinSolver(data, muffin_options(settings), allowed, state, signed, start)

        solver = self.driver.solve("cube", held, digests, build, progress)
        state = solver.state
        spatial, spectral = (data.unit * weight for weight in state.weights)
        log.info(
            "The weights were --spatial-weight %.4g --spectral-weight %.4g.", spatial, spectral
        )
        # Those of a row of `state.tuning`: the iteration, μ, γ and PSURE.
        units = [1, data.unit, data.unit, data.unit**2]
        self.facts |= {
            "spatial_weight": spatial,
            "spectral_weight": spectral,
            "tikhonov": solver.objective.tikhonov,
            "tuning": (np.reshape(state.tuning, (-1, 4)) * units).tolist(),
        }
        self.noise = data.unit * np.array(state.noise)
        if held.partition.comm.is_root:
            self.endings.note(state, held.partition.assignment.bands, self.noise.tolist())
        return [solver.plane(index) for index in range(len(bands))]

    def report(self) -> dict[str, Any]:
        return {"muffin": self.facts}


class FromMeasurementSets(_Muffin):
    """MUFFIN on visibilities, with major cycles."""

    def solve(self, progress: Progress) -> None:
        from pfb_faceted.solvers.muffin.cube_data import VisibilityData

        (comms,) = self.run.own_subcubes
        with self.run.timing("solving"):
            visibilities = [self.visibilities["I"][band] for band in comms.own_bands]
            problem = self.driver.problem(comms, visibilities, self.start_and_mask)
            data = VisibilityData(problem)
            digests = [self.digest("I", band) for band in comms.own_bands]
            planes = self._model(problem, data, digests, progress)

        def result_of(index: int) -> BandResult:
            weights = data.bands[index].weights
            return BandResult(Sky({0: planes[index]}), weights.weight, weights.report)

        self.add_images(problem, "I", result_of)


class FromImages(_Muffin):
    """MUFFIN on a dirty cube and its PSF."""

    def read(self) -> None:
        run = self.run
        shape = len(run.plan.bands), *run.plan.grid.shape
        self.partition = Partition(shape, run.threads, run.own_subcubes[0])
        data_source = run.plan.data_source
        assert isinstance(data_source, DirtyCubeSource)
        with self.run.timing("reading"):
            pairs = enumerate(map(data_source.images, self.partition.own_bands))
            self.planes = {index: DirtyPlane(*pair) for index, pair in pairs if pair}
        if not self.run.world.sum(len(self.planes)):
            raise InputError(
                f"Every band of {self.settings.dirty[0]} or its PSF is blank; check them."
            )

    def solve(self, progress: Progress) -> None:
        from pfb_faceted.solvers.muffin.cube_data import ImageData

        partition = self.partition
        settings = self.settings
        with self.run.timing("solving"):
            digests = [digest_of(self.planes.get(i)) for i in range(len(partition.own_bands))]
            data = ImageData(partition, self.planes, settings.edges, settings.noise_colour)
            log.info("Taking --edges %s and --noise-colour %s.", data.edges, data.colour)
            self.facts |= {"edges": data.edges, "noise_colour": data.colour}
            models = self._model(data, data, digests, progress)
        noise = self.noise
        typical = np.median(noise[noise > 0])

        def add(index: int) -> None:
            band = partition.own_bands[index]
            operator = data.fits[index].operator
            assert isinstance(operator, Convolution)
            plane = self.planes[index]
            unit = np.float32(data.unit)
            residual = plane.dirty - unit * operator.pixels(operator.forward(models[index]))
            pixel_count = int(np.isfinite(residual).sum())
            weight = max(noise[band] / typical, 1) ** -2
            facts = BandFacts(pixel_count, weight)
            facts.reduced_chi_square = float(
                np.nanmean((residual.astype(float) / noise[band]) ** 2)
            )
            planes = {
                "dirty": plane.dirty,
                "psf": centred(plane.psf, residual.shape),
                "model": unit * models[index],
                "residual": residual,
            }
            self.run.writers["I"].add(band, BandImages(planes, facts))

        with self.run.timing("imaging"):
            if partition.band_comm.is_root:
                partition.threads.map(add, self.planes)
