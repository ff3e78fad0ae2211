"""The images of one band, and the facts that go with them."""

from dataclasses import dataclass, field

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import DirectionDependentEffects, Visibilities
from pfb_faceted.operators.measurement.choose import gridder_of
from pfb_faceted.operators.measurement.gridder import ACCURACY, Gridder, accuracy_for
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam
from pfb_faceted.operators.restoration.weighting import Weighting, imaging_weights
from pfb_faceted.solvers.problem import REPORT, BandResult

# Of the dirty image and PSF beside a model, and of the residual image, each over its own rms.
_IMAGE_ACCURACY, _RESIDUAL_ACCURACY = 1e-4, 1e-3
BLOCK_COLUMNS = 2 + len(REPORT)


@dataclass
class BandFacts:
    """What the summary says of a band; all zero for one without data."""

    visibilities: float = 0.0
    weight: float = 0.0
    flux: float = 0.0
    reduced_chi_square: float = 0.0
    residual_rms: float = 0.0
    residual_peak: float = 0.0
    major: float = 0.0
    minor: float = 0.0
    angle: float = 0.0

    @property
    def beam(self) -> RestoringBeam | None:
        return RestoringBeam(self.major, self.minor, self.angle) if self.visibilities else None


@dataclass(frozen=True)
class BandImages:
    """Planes in Jy by their kind, and rows of a block's key, samples and `Misfit.report`."""

    planes: dict[str, Float32Array]
    facts: BandFacts
    blocks: Float64Array = field(default_factory=lambda: np.zeros((0, BLOCK_COLUMNS)))


def grid_band(
    grid: ImageGrid,
    visibilities: Visibilities,
    fit: BandResult | None,
    weighting: Weighting,
    nthreads: int,
) -> BandImages:
    """Image a band that has samples, together with its crew."""
    band_comm, unit = visibilities.band_comm, np.float32(visibilities.unit)
    accuracy = _IMAGE_ACCURACY if fit else ACCURACY
    gridder = Gridder(grid, visibilities.uvw, accuracy, nthreads, visibilities.storage)
    natural = fit.weight if fit else visibilities.weight
    weights = imaging_weights(visibilities, natural, grid, weighting)
    facts = BandFacts(
        visibilities.count, visibilities.weight_unit * visibilities.total(natural.__getitem__)
    )
    planes = {"psf": band_comm.sum_image(gridder.image(weights.__getitem__))}
    if visibilities.effects:
        gridder = gridder_of(grid, visibilities, nthreads)
        gridder.accuracy = accuracy
    planes["dirty"] = band_comm.sum_image(
        unit * gridder.image(lambda at: weights[at] * visibilities.vis[at])
    )
    if not fit:
        return BandImages(_with_beam(planes, visibilities.effects), facts)
    noise = np.sum(fit.report[:, :2] ** 2, axis=1) @ visibilities.blocks.counts / visibilities.count
    signal = (
        visibilities.chi_square(visibilities.vis, natural) * visibilities.weight_unit / facts.weight
    )
    exact = gridder_of(grid, visibilities, nthreads)
    exact.accuracy, gridder.accuracy = accuracy_for(noise / 100, signal), _RESIDUAL_ACCURACY
    residual = exact.residual(visibilities.vis, fit.model)
    planes["residual"] = band_comm.sum_image(
        unit * gridder.image(lambda at: weights[at] * residual[at])
    )
    planes["model"] = unit * fit.model
    scale = visibilities.weight_unit * visibilities.unit**2 / (2 * visibilities.count)
    facts.reduced_chi_square = scale * visibilities.chi_square(residual)
    report = fit.report * [visibilities.unit, visibilities.unit, 1]
    blocks = np.column_stack([visibilities.blocks.keys, visibilities.blocks.counts, report])
    return BandImages(_with_beam(planes, visibilities.effects), facts, blocks)


def _with_beam(
    planes: dict[str, Float32Array], effects: DirectionDependentEffects | None
) -> dict[str, Float32Array]:
    """Add the beam and the apparent model, and make the model the true sky.

    A mosaic's beam is its sensitivity over the greatest.
    """
    if effects is None or (sensitivity := effects.sensitivity) is None:
        return planes
    peak = (sensitivity.max() or 1) if effects.footprints else np.float32(1)
    scaled = {kind: planes[kind] / peak for kind in planes.keys() & {"dirty", "residual"}}
    if (model := planes.get("model")) is not None:
        true = np.divide(model, sensitivity, out=np.zeros_like(model), where=sensitivity > 0)
        scaled |= {"apparent": model / peak, "model": true}
    return planes | scaled | {"beam": sensitivity / peak}
