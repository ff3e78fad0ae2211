"""The images of one band, and the facts that go with them."""

from dataclasses import dataclass, field

import numpy as np

from pfb_faceted.geometry import Double, ImageGrid, Single
from pfb_faceted.operators.beam import Beam
from pfb_faceted.operators.exact import gridder_of
from pfb_faceted.operators.gridder import ACCURACY, Gridder, accuracy_for
from pfb_faceted.operators.weighting import Weighting, imaging_weights
from pfb_faceted.samples import Effects, Samples
from pfb_faceted.solvers.problem import REPORT, BandResult

# Of the dirty image and PSF beside a model, and of the residual image, each over its own rms.
_IMAGE_ACCURACY, _RESIDUAL_ACCURACY = 1e-4, 1e-3
BLOCK_COLUMNS = 2 + len(REPORT)


@dataclass
class BandFacts:
    """What the summary says of a band; all zero for one without data."""

    samples: float = 0.0
    weight: float = 0.0
    flux: float = 0.0
    reduced_chi_square: float = 0.0
    residual_rms: float = 0.0
    residual_peak: float = 0.0
    major: float = 0.0
    minor: float = 0.0
    angle: float = 0.0

    @property
    def beam(self) -> Beam | None:
        return Beam(self.major, self.minor, self.angle) if self.samples else None


@dataclass(frozen=True)
class BandImages:
    """Planes in Jy by their kind, and rows of a block's key, samples and `Misfit.report`."""

    planes: dict[str, Single]
    facts: BandFacts
    blocks: Double = field(default_factory=lambda: np.zeros((0, BLOCK_COLUMNS)))


def grid_band(
    grid: ImageGrid, samples: Samples, fit: BandResult | None, weighting: Weighting, nthreads: int
) -> BandImages:
    """Image a band that has samples, together with its crew."""
    crew, unit = samples.crew, np.float32(samples.unit)
    accuracy = _IMAGE_ACCURACY if fit else ACCURACY
    gridder = Gridder(grid, samples.uvw, accuracy, nthreads, samples.store)
    natural = fit.weight if fit else samples.weight
    weights = imaging_weights(samples, natural, grid, weighting)
    facts = BandFacts(samples.count, samples.weight_unit * samples.total(natural.__getitem__))
    planes = {"psf": crew.sum_image(gridder.image(weights.__getitem__))}
    if samples.effects:
        gridder = gridder_of(grid, samples, nthreads)
        gridder.accuracy = accuracy
    planes["dirty"] = crew.sum_image(unit * gridder.image(lambda at: weights[at] * samples.vis[at]))
    if not fit:
        return BandImages(_with_beam(planes, samples.effects), facts)
    noise = np.sum(fit.report[:, :2] ** 2, axis=1) @ samples.blocks.counts / samples.count
    signal = samples.chi_square(samples.vis, natural) * samples.weight_unit / facts.weight
    exact = gridder_of(grid, samples, nthreads)
    exact.accuracy, gridder.accuracy = accuracy_for(noise / 100, signal), _RESIDUAL_ACCURACY
    residual = exact.residual(samples.vis, fit.model)
    planes["residual"] = crew.sum_image(unit * gridder.image(lambda at: weights[at] * residual[at]))
    planes["model"] = unit * fit.model
    scale = samples.weight_unit * samples.unit**2 / (2 * samples.count)
    facts.reduced_chi_square = scale * samples.chi_square(residual)
    report = fit.report * [samples.unit, samples.unit, 1]
    blocks = np.column_stack([samples.blocks.keys, samples.blocks.counts, report])
    return BandImages(_with_beam(planes, samples.effects), facts, blocks)


def _with_beam(planes: dict[str, Single], effects: Effects | None) -> dict[str, Single]:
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
