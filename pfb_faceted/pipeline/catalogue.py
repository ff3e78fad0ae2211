"""The components of a run, as a source list and as a table with errors."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import spatial

from pfb_faceted.core.geometry import ARCSEC, FWHM_PER_SIGMA, LIGHT_SPEED, Float64Array
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.io.images.band_terms_table import append_band_terms
from pfb_faceted.io.images.catalogue_writer import (
    SOURCE_TABLE,
    TableColumn,
    position_text,
    write_source_list,
    write_source_table,
)
from pfb_faceted.io.images.source_list import SOURCE_LIST
from pfb_faceted.operators.restoration.power_law import fit_power_laws
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.band_term_rows import gathered
from pfb_faceted.pipeline.diffuse_sources import DiffusePixels
from pfb_faceted.pipeline.fitted_sky import list_checksum, outside_sources
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.source_places import outside_name, placed
from pfb_faceted.planning.plan import Plan
from pfb_faceted.sky.measurements import Measurements, unmeasured
from pfb_faceted.solvers.constants import SIGNIFICANCE

log = logging.getLogger(__name__)

# A cubic follows a power law to a few parts in a thousand over an octave.
_HIGHEST_DEGREE = 3
# The sources outside the image that the log names.
_MOST_TOLD = 5
_BY_BAND = ("fluxes", "flux_errors", "linear", "slopes", "gains")


class Catalogue:
    """Collects the components of each sub-cube.

    Attributes:
        diffuse: collects any other emission to list.
        listed: changes the list before it is written.
    """

    def __init__(self, plan: Plan, pol: str = "I") -> None:
        self._pol = pol
        self._plan = plan
        self.diffuse = DiffusePixels(plan.grid)
        self.listed: Callable[[SourceList], SourceList] = lambda sources: sources
        self._rows = np.asarray(unmeasured(0, len(plan.bands)))
        self._frequencies = np.zeros(len(plan.bands))

    def add(self, partition: Partition, means: list[float], components: Measurements) -> None:
        """Add a sub-cube's components, given its bands' mean frequencies in Hz."""
        bands = partition.assignment.bands
        if partition.comm.is_root:
            rows = unmeasured(len(components), len(self._frequencies))
            for name in rows.dtype.names or ():
                rows[name][..., bands if name in _BY_BAND else slice(None)] = components[name]
            self._rows = np.concatenate([self._rows, rows])
            self._frequencies[bands] = means

    def finish(self, run: ImagingRun, noise: float | None = None) -> dict[str, Any]:
        """Stage both files after the images, and return the summary's entries. Collective.

        Args:
            noise: that of the image of all bands in Jy/beam, if the diffuse emission is listed.
        """
        plan, outputs, world = self._plan, run.outputs, run.world
        means = world.sum(self._frequencies)
        frequencies = np.where(means > 0, means, plan.bands.centre)
        numbers = world.concatenate(self._rows.view(float))
        components = numbers.view(self._rows.dtype).view(np.recarray)
        if len(plan.subcubes) > 1:
            components = _matched(components)
        reference = float(np.exp(np.log(plan.bands.centre).mean()))
        order = np.argsort(-np.nansum(components.fluxes[:, 0], 1), kind="stable")
        components = components[order].view(np.recarray)
        sources = _as_sources(components, plan, frequencies, reference)
        is_listed = _are_significant(components)
        lists = [sources]
        if noise is not None:
            offsets = frequencies / reference - 1
            shapes, terms = self.diffuse.gaussians(offsets, _HIGHEST_DEGREE, noise, world)
            names = [f"d{number + 1}" for number in range(len(shapes))]
            lists.append(placed(names, shapes, terms, plan, reference))
        if world.is_root:
            listed = self.listed(SourceList.joined(lists))
            write_source_list(outputs.staged(SOURCE_LIST), listed, reference)
            columns = _columns(components, sources, plan, np.log(frequencies / reference))
            columns += _polarised_columns(components, self._pol, frequencies, reference)
            columns = [each._replace(values=np.asarray(each.values)[is_listed]) for each in columns]
            path = outputs.staged(SOURCE_TABLE)
            write_source_table(path, columns, plan.coordinates.centre, reference, frequencies)
        _append_remainders(run)
        sources = sources.take(np.flatnonzero(is_listed))
        _tell(sources, plan)
        is_outside = sources.is_outside
        facts = {
            "inside": int(np.sum(~is_outside)),
            "outside": int(np.sum(is_outside)),
            "flux": float(sources.flux[~is_outside].sum()),
            "frequency": reference,
        }
        return {"components": facts}


def _are_significant(components: Measurements) -> np.ndarray:
    """Return which belong in the table. The source list is a model, and has the others too."""
    fluxes = components.fluxes[:, 0]
    weights = np.where(np.isfinite(fluxes), components.flux_errors[:, 0], np.inf) ** -2.0
    sums = np.sum(weights * np.abs(np.nan_to_num(fluxes)), axis=1)
    return (sums > SIGNIFICANCE * np.sqrt(weights.sum(axis=1))) | (components.is_outside > 0.5)


def _append_remainders(run: ImagingRun) -> None:
    """Add what the model images lack to the staged table. Collective."""
    writers = run.writers.items()
    planes = {(stokes, band): own for stokes, e in writers for band, own in e.terms.items()}
    components, pixels = gathered(planes, run.plan, run.world)
    checksums = {stokes: int(run.world.sum(each.model_checksum)) for stokes, each in writers}
    if run.world.is_root:
        checksums["list"] = list_checksum(outside_sources(str(run.outputs.staged(SOURCE_LIST))))
        append_band_terms(run.outputs.staged(SOURCE_TABLE), components, pixels, checksums)


def _tell(sources: SourceList, plan: Plan) -> None:
    is_outside = sources.is_outside
    if not is_outside.all():
        log.info(
            "Components in the image: %d, with %.3g Jy at %.6g MHz.",
            np.sum(~is_outside),
            sources.flux[~is_outside].sum(),
            sources.reference_frequency[0] / 1e6,
        )
    outside = sources.take(np.flatnonzero(is_outside))
    east, north, n = outside.directions(plan.coordinates.centre).T
    angles = np.degrees(np.arctan2(np.hypot(east, north), n))
    for number, angle in enumerate(angles[:_MOST_TOLD]):
        log.info(
            "Subtracted %s, beyond the image: %.3g Jy at %s %s, %.3g degrees from the centre.",
            outside.name[number],
            outside.flux[number],
            *position_text(outside.ra[number], outside.dec[number], 2),
            angle,
        )
    if len(fainter := outside.flux[_MOST_TOLD:]):
        log.info("Subtracted %d more out there, with %.3g Jy in all.", len(fainter), fainter.sum())


def _matched(components: Measurements) -> Measurements:
    """Join the components that different sub-cubes have found at one place.

    Two are one source if they agree to a pixel, or to three standard errors.
    """
    if not len(components):
        return components
    positions = components.shapes[:, :2]
    errors = np.hypot(*components.shape_errors[:, :2].T)
    neighbours = spatial.KDTree(positions).query_ball_point(positions, np.maximum(3 * errors, 1))
    has_band = np.isfinite(components.fluxes[:, 0])
    labels = np.full(len(components), -1)
    covered = has_band.copy()
    for number in np.argsort(errors, kind="stable").tolist():
        better = {labels[each] for each in neighbours[number]} - {-1}
        free = [each for each in sorted(better) if not (covered[each] & has_band[number]).any()]
        distances = np.linalg.norm(positions[free] - positions[number], axis=1)
        labels[number] = free[distances.argmin()] if free else number
        covered[labels[number]] |= has_band[number]
    labels = np.unique(labels, return_inverse=True)[1]

    def total(values: Float64Array) -> Float64Array:
        sums = np.zeros((labels.max() + 1, *values.shape[1:]))
        np.add.at(sums, labels, values)
        return sums

    weights = (errors[:, None] + 1e-30) ** -2
    weights /= total(weights)[labels]
    measures, precisions = np.nan_to_num(components.rotation ** [1, -2]).T
    precision = np.where(total(precisions) > 0, total(precisions), np.nan)
    rows = unmeasured(labels.max() + 1, has_band.shape[1])
    rows.shapes = total(weights * components.shapes)
    rows.shape_errors = np.sqrt(total((weights * components.shape_errors) ** 2))
    rows.is_outside = total(weights[:, 0] * components.is_outside)
    rows.rotation = np.column_stack([total(precisions * measures) / precision, precision**-0.5])
    for name in _BY_BAND:
        is_known = total(np.isfinite(components[name])) > 0
        rows[name] = np.where(is_known, total(np.nan_to_num(components[name])), np.nan)
    return rows


def _as_sources(
    components: Measurements, plan: Plan, frequencies: Float64Array, reference: float
) -> SourceList:
    is_outside = components.is_outside > 0.5
    numbers = np.where(is_outside, np.cumsum(is_outside), np.cumsum(~is_outside))
    kinds = np.where(is_outside, outside_name(plan), "c")
    names = [f"{kind}{number}" for kind, number in zip(kinds, numbers, strict=True)]
    terms = np.zeros((len(components), _HIGHEST_DEGREE + 1))
    for number, row in enumerate(terms):
        fitted = _spectrum(components, number, frequencies, plan.bands.width, reference)
        row[: len(fitted)] = fitted
    return placed(names, components.shapes, terms, plan, reference)


def _spectrum(
    components: Measurements,
    number: int,
    frequencies: Float64Array,
    widths: Float64Array,
    reference: float,
) -> Float64Array:
    """Return the coefficients of one component's flux, by the powers of ν / reference - 1."""
    is_known = np.isfinite(components.fluxes[number, 0])
    if not is_known.any():
        return np.zeros(1)
    at = frequencies[is_known]
    fluxes = components.fluxes[number, 0, is_known]
    weights = 1 / components.flux_errors[number, 0, is_known]
    slopes = components.slopes[number, is_known]
    if np.isfinite(slopes).all() and slopes.all():
        # The flux and the slope of a band are worth its values at one deviation on either side.
        offsets = np.outer([-1, 1], widths[is_known] / at / np.sqrt(12))
        fluxes = np.ravel(fluxes + offsets * slopes)
        at = np.ravel(at * (1 + offsets))
        weights = np.tile(weights, 2)
    degree = min(len(at) - 1, _HIGHEST_DEGREE)
    # With `full`, NumPy does not warn of bands that nearly coincide.
    return polynomial.polyfit(at / reference - 1, fluxes, degree, w=weights, full=True)[0]


def _columns(
    components: Measurements, sources: SourceList, plan: Plan, logs: Float64Array
) -> list[TableColumn]:
    """Return the table's columns, given each band's ln of its frequency over the reference."""
    by_band, errors = components.fluxes[:, 0], components.flux_errors[:, 0]
    fluxes = np.nan_to_num(by_band)
    weights = np.where(np.isfinite(by_band), errors, np.inf) ** -2.0
    (flux, index), (flux_error, index_error) = (
        each.T for each in fit_power_laws(fluxes, weights, logs, 2)
    )
    total = np.maximum(weights.sum(axis=1), 1e-300)
    is_fitted = np.isfinite(flux)
    flux = np.where(is_fitted, flux, np.sum(weights * fluxes, axis=1) / total)
    flux_error = np.where(is_fitted, flux_error, total**-0.5)
    of_row, of_column, of_minor, of_major, common = components.shape_errors.T
    cell = plan.grid.cell

    def width_error(width: Float64Array, of_variance: Float64Array) -> Float64Array:
        return (np.sqrt(width**2 + (FWHM_PER_SIGMA * cell) ** 2 * of_variance) - width) / ARCSEC

    return [
        TableColumn("NAME", "", sources.name),
        TableColumn("RA", "deg", np.degrees(sources.ra)),
        TableColumn("RA_ERR", "arcsec", of_column * cell / ARCSEC),
        TableColumn("DEC", "deg", np.degrees(sources.dec)),
        TableColumn("DEC_ERR", "arcsec", of_row * cell / ARCSEC),
        TableColumn("X", "pixel", components.shapes[:, 1] + 1),
        TableColumn("Y", "pixel", components.shapes[:, 0] + 1),
        TableColumn("FLUX", "Jy", flux),
        TableColumn("FLUX_ERR", "Jy", np.hypot(flux_error, common * flux)),
        TableColumn("INDEX", "", index),
        TableColumn("INDEX_ERR", "", index_error),
        TableColumn("MAJOR", "arcsec", sources.major / ARCSEC),
        TableColumn("MAJOR_ERR", "arcsec", width_error(sources.major, of_major)),
        TableColumn("MINOR", "arcsec", sources.minor / ARCSEC),
        TableColumn("MINOR_ERR", "arcsec", width_error(sources.minor, of_minor)),
        TableColumn("ANGLE", "deg", np.degrees(sources.orientation)),
        TableColumn("OUTSIDE", "", sources.is_outside),
        TableColumn("BAND_FLUX", "Jy", by_band),
        TableColumn("BAND_FLUX_ERR", "Jy", errors),
    ]


def _polarised_columns(
    components: Measurements, pol: str, frequencies: Float64Array, reference: float
) -> list[TableColumn]:
    """Return those of the parameters `pol` besides I, given the bands' frequencies in Hz."""
    columns = []
    for stokes in pol.replace("I", ""):
        at = STOKES.index(stokes)
        columns.append(TableColumn(f"BAND_{stokes}", "Jy", components.fluxes[:, at]))
        columns.append(TableColumn(f"BAND_{stokes}_ERR", "Jy", components.flux_errors[:, at]))
    if "QU" not in pol:
        return columns
    measures, errors = components.rotation.T
    turns = np.outer(
        np.nan_to_num(measures), (LIGHT_SPEED / frequencies) ** 2 - (LIGHT_SPEED / reference) ** 2
    )
    i = components.fluxes[:, 0]
    q, u = components.linear.swapaxes(0, 1)
    linear = q + 1j * u
    intensity = np.nansum(np.where(np.isfinite(linear), np.abs(i), np.nan), axis=1)
    mean = np.nansum(linear * np.exp(-2j * turns), axis=1) / np.where(intensity, intensity, np.nan)
    return [
        *columns,
        TableColumn("POL_FRACTION", "", np.abs(mean)),
        TableColumn("POL_ANGLE", "deg", np.where(mean == 0, np.nan, np.angle(mean, True) / 2)),
        TableColumn("RM", "rad m-2", measures),
        TableColumn("RM_ERR", "rad m-2", errors),
    ]
