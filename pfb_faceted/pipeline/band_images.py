"""The images of one band, and the facts that go with them."""

from dataclasses import dataclass, field

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import DirectionDependentEffects, Visibilities
from pfb_faceted.operators.measurement.gridder import ACCURACY, accuracy_for
from pfb_faceted.operators.measurement.operator import Operator, operator_of
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam
from pfb_faceted.operators.restoration.weighting import Weighting, imaging_weights
from pfb_faceted.pipeline.band_term_rows import PlaneTerms, plane_terms
from pfb_faceted.solvers.problem import REPORT, BandResult

# The gridder's relative accuracy for the dirty image and PSF that accompany a model, and for the
# residual image. Each is relative to that image's own rms.
_IMAGE_ACCURACY = 1e-4
_RESIDUAL_ACCURACY = 1e-3
# A data block's key and its number of visibilities, then the columns of `Misfit.report`.
BLOCK_COLUMNS = 2 + len(REPORT)
DRAWN_COLUMNS = 9


@dataclass
class BandFacts:
    """What the summary says of a band; all zero for one without data.

    Attributes:
        visibilities: their number.
        weight: the sum of the natural weights.
        flux: the sum of the model, in Jy.
        reduced_chi_square: the residual's χ² per real value, with the Measurement Sets' weights.
        residual_rms, residual_peak: those of the residual image, in Jy/beam.
        source_left: the residual's highest peak that the model should hold, over its rms, or zero.
        major, minor, angle: the restoring beam's FWHMs and position angle, in radians.
        imaging_weight: the sum of WSClean's imaging weights, if those are used.
        noise: the rms that thermal noise gives the images, in Jy/beam, if it was measured.
    """

    visibilities: float = 0.0
    weight: float = 0.0
    flux: float = 0.0
    reduced_chi_square: float = 0.0
    residual_rms: float = 0.0
    residual_peak: float = 0.0
    source_left: float = 0.0
    major: float = 0.0
    minor: float = 0.0
    angle: float = 0.0
    imaging_weight: float = 0.0
    noise: float = 0.0

    @property
    def mfs_weight(self) -> float:
        """The band's weight in the MFS images."""
        return self.imaging_weight or self.weight

    @property
    def beam(self) -> RestoringBeam | None:
        """The restoring beam, or None for a band without data."""
        return RestoringBeam(self.major, self.minor, self.angle) if self.visibilities else None


@dataclass(frozen=True)
class BandImages:
    """The images of one band, with its entries in the summary.

    Attributes:
        planes: (y, x) float32 images by kind. Models are in Jy/pixel, the dirty and residual
            images in Jy/beam, and the PSF and primary beam have no unit.
        facts: the band's statistics.
        blocks: (block, BLOCK_COLUMNS) float64 statistics of each data block.
        slope: the (y, x) derivative of the model by ln ν within the band, if it has one.
        line: in a line cube, those of `planes` that differ without the continuum.
        terms: what the fitted sky has beyond the model and its slope.
        drawn: as in `BandResult`, with the apparent fluxes in Jy.
    """

    planes: dict[str, Float32Array]
    facts: BandFacts
    blocks: Float64Array = field(default_factory=lambda: np.zeros((0, BLOCK_COLUMNS)))
    slope: Float32Array | None = None
    line: dict[str, Float32Array] | None = None
    terms: PlaneTerms | None = None
    drawn: Float64Array = field(default_factory=lambda: np.zeros((0, DRAWN_COLUMNS)))


def grid_band(
    grid: ImageGrid,
    visibilities: Visibilities,
    fit: BandResult | None,
    weighting: Weighting,
    nthreads: int,
) -> BandImages:
    """Image one band. All ranks of its band communicator must call this.

    Args:
        grid: the images' pixels.
        visibilities: this rank's share of a band that is not empty.
        fit: the band's model, weights and residual; without it there is only the dirty image.
        weighting: the imaging weights' scheme.
        nthreads: the number of threads that the gridder may use.
    """
    band_comm = visibilities.band_comm
    unit = np.float32(visibilities.unit)
    accuracy = _IMAGE_ACCURACY if fit else ACCURACY
    plain = Operator(grid, visibilities.uvw, nthreads=nthreads, storage=visibilities.storage)
    natural = fit.weight if fit and not weighting.cells else visibilities.weight
    weights = imaging_weights(visibilities, natural, grid, weighting)
    total_weight = visibilities.weight_unit * visibilities.total(natural.__getitem__)
    facts = BandFacts(visibilities=visibilities.count, weight=total_weight)
    if cells := weighting.cells:
        total = visibilities.total(lambda at: natural[at] * cells.factors(visibilities.uvw[at]))
        facts.imaging_weight = visibilities.weight_unit * total
    planes = {"psf": band_comm.sum_image(plain.adjoint(weights.__getitem__, accuracy))}
    operator = operator_of(grid, visibilities, nthreads) if visibilities.effects else plain

    def image_of(values: Complex64Array, accuracy: float) -> Float32Array:
        image = operator.adjoint(lambda at: weights[at] * values[at], accuracy)
        return band_comm.sum_image(unit * image)

    planes["dirty"] = image_of(visibilities.vis, accuracy)
    if not fit:
        return BandImages(_with_beam(planes, visibilities.effects), facts)

    residual = fit.residual
    assert residual is not None
    planes["residual"] = image_of(residual, _RESIDUAL_ACCURACY)
    planes["model"] = unit * (fit.sky.model if fit.centred_model is None else fit.centred_model)
    scale = visibilities.weight_unit * visibilities.unit**2 / (2 * visibilities.count)
    facts.reduced_chi_square = scale * visibilities.chi_square(residual)
    # The noise and the errors go back to Jy; the weight factor has no unit.
    report = fit.report * [visibilities.unit, visibilities.unit, 1]
    facts.noise = _image_noise(visibilities, weights, report[:, 0])
    blocks = np.column_stack([visibilities.blocks.keys, visibilities.blocks.counts, report])
    slope = fit.sky.slope
    slope = None if slope is None else true_sky(unit * slope, visibilities.effects)
    line = None
    if fit.line:
        left = fit.line.residual
        line = {"model": unit * fit.line.model, "residual": planes["residual"]}
        if left is not residual:
            line["residual"] = image_of(left, _RESIDUAL_ACCURACY)
        line = _with_beam(line, visibilities.effects)
    terms = plane_terms(visibilities, fit, facts.noise / visibilities.unit)
    drawn = np.zeros((0, DRAWN_COLUMNS)) if fit.drawn is None else fit.drawn.copy()
    drawn[:, -1] *= unit / _peak_of(visibilities.effects)
    planes = _with_beam(planes, visibilities.effects)
    return BandImages(planes, facts, blocks, slope, line, terms, drawn)


def _image_noise(visibilities: Visibilities, weights: Float32Array, rms: Float64Array) -> float:
    """Return the rms in Jy/beam of an image of noise alone. Collective.

    Args:
        weights: the (visibility,) imaging weights, which sum to one.
        rms: (block,) that of the real part of a visibility with the block's mean weight, in Jy.
    """
    blocks = visibilities.blocks
    natural = visibilities.weight
    spread = blocks.sum(lambda at: np.square(weights[at], dtype=float) / natural[at])
    return float(np.sqrt(np.sum(rms**2 * blocks.sum(natural) / blocks.counts * spread)))


def residual_of(
    grid: ImageGrid, visibilities: Visibilities, fit: BandResult, nthreads: int
) -> Complex64Array:
    """Return the (visibility,) data less the whole model."""
    if fit.residual is not None:
        return fit.residual
    # Predict the model accurately enough for the gridder's errors to vanish in the residual.
    noise_and_errors = fit.report[:, :2]
    block_power = np.sum(noise_and_errors**2, axis=1)
    residual_power = block_power @ visibilities.blocks.counts / visibilities.count
    chi2_of_data = visibilities.chi_square(visibilities.vis, fit.weight)
    data_power = chi2_of_data / visibilities.total(fit.weight.__getitem__)
    accuracy = accuracy_for(residual_power / 100, data_power)
    return operator_of(grid, visibilities, nthreads).residual(visibilities.vis, fit.sky, accuracy)


def true_sky(plane: Float32Array, effects: DirectionDependentEffects | None) -> Float32Array:
    """Divide a (y, x) plane by the sensitivity, where there is any."""
    if effects is None or effects.sensitivity is None:
        return plane
    is_seen = effects.sensitivity > 0
    return np.divide(plane, effects.sensitivity, out=np.zeros_like(plane), where=is_seen)


def _peak_of(effects: DirectionDependentEffects | None) -> np.float32:
    """Return a mosaic's peak sensitivity, and otherwise one."""
    if effects and effects.footprints and effects.sensitivity is not None:
        return np.float32(effects.sensitivity.max() or 1)
    return np.float32(1)


def _with_beam(
    planes: dict[str, Float32Array], effects: DirectionDependentEffects | None
) -> dict[str, Float32Array]:
    """Add the primary beam and the apparent model, and make the model the true sky.

    A mosaic's primary beam is its sensitivity divided by the peak sensitivity.
    """
    if effects is None:
        return planes
    sensitivity = effects.sensitivity
    if sensitivity is None:
        return planes
    peak = _peak_of(effects)
    scaled = {kind: planes[kind] / peak for kind in planes.keys() & {"dirty", "residual"}}
    model = planes.get("model")
    if model is not None:
        scaled |= {"apparent": model / peak, "model": true_sky(model, effects)}
    return planes | scaled | {"beam": sensitivity / peak}
