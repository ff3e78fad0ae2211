"""What the default solver's final state adds to its model planes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.sky.components import Components
from pfb_faceted.sky.measurements import Measurements, unmeasured
from pfb_faceted.solvers.components.rendering import (
    Renderer,
    highest_frequency,
)
from pfb_faceted.solvers.components.uncertainties import SHAPE_ERRORS
from pfb_faceted.solvers.hypersara.in_band_spectra import Slope, SpectralTrend, with_spectrum
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.problem import BandResult, Problem


def completed(
    problem: Problem, state: MajorCycleState, results: Sequence[BandResult]
) -> Callable[[int], BandResult]:
    """Return what adds all that its images need to one of the results of `partition.own_bands`.

    That is done band by band, so that the planes which it adds never make a cube. This call is
    collective.
    """
    problem = problem.of_data_workers()
    inside = Components.from_rows(state.components, problem.partition.nband)
    outside = Components.from_rows(state.outside, problem.partition.nband, is_outside=True)
    renderer = Renderer(problem, inside, highest_frequency(problem), state.component_noise)
    trends = unmasked = None
    if problem.total(band.has_spectrum for band in problem.bands.values()):
        trends = SpectralTrend(problem, lambda index: results[index].sky.model)
        if len(inside) and problem.start_and_mask.mask:
            unmasked = SpectralTrend(
                problem, lambda index: results[index].sky.model - renderer.written(index), renderer
            )

    def complete(index: int) -> BandResult:
        result = results[index]
        band = problem.bands[index]
        plane = problem.partition.own_bands[index]
        slope = Slope(0.0, 0.0, is_significant=False)
        if trends:
            trend = trends.of_band(index)
            slope = Slope(trend.common_index, 1.0, is_significant=False)
            if state.slopes and band.channel_offsets is not None:
                slope = Slope.from_row(state.slopes[plane])
            result = with_spectrum(band, result, trend, slope)
        sky = renderer.completed(index, result.sky, slope.spectral_index * slope.is_significant)
        if unmasked and slope.is_significant:
            cut = unmasked.of_band(index).local_slope - trend.local_slope
            sky = sky.with_pixels(cut, [0, slope.share], state.component_noise)
        sky = sky.with_components(outside.in_plane(plane))
        return replace(result, sky=sky, drawn=renderer.drawn(index))

    return complete


def diffuse_planes(
    problem: Problem, state: MajorCycleState, results: Sequence[BandResult]
) -> Iterator[tuple[int, Float32Array]]:
    """Yield the sub-cube's bands that this rank writes, with their (y, x) diffuse sky in Jy/pixel.

    The arguments are those of `completed`. Collective.
    """
    problem = problem.of_data_workers()
    inside = Components.from_rows(state.components, problem.partition.nband)
    renderer = Renderer(problem, inside, highest_frequency(problem), state.component_noise)
    for index, band in problem.bands.items() if problem.partition.band_comm.is_root else ():
        written = renderer.written(index)
        plane = results[index].sky.model - written
        # The subtraction leaves rounding errors under the components.
        plane[np.abs(plane) < 1e-6 * np.abs(written)] = 0
        if band.effects and band.effects.sensitivity is not None:
            plane /= np.where(band.effects.sensitivity > 0, band.effects.sensitivity, np.inf)
        yield problem.partition.own_bands[index], plane * np.float32(problem.unit)


def measured(problem: Problem, state: MajorCycleState) -> Measurements:
    """Return the sub-cube's components in Jy, with their errors. Collective."""
    partition = problem.partition
    nband = partition.nband
    inside = Components.from_rows(state.components, nband)
    outside = Components.from_rows(state.outside, nband, is_outside=True)
    components = inside + outside
    errors = np.reshape(state.errors, (-1, SHAPE_ERRORS + nband))

    slopes = np.full((len(components), nband), np.nan)
    fitted = [Slope.from_row(row) for row in state.slopes]
    if nband == 1 and fitted and fitted[0].is_significant:
        slopes[: len(inside)] = fitted[0].spectral_index * inside.fluxes
    slopes[len(inside) :] = outside.terms[..., 1]

    # The primary beam is not trusted outside the image, so those fluxes stay apparent.
    own_gains = np.zeros((len(partition.own_bands), len(components)))
    for index, band in problem.bands.items():
        own_gains[index] = 1
        if band.effects and band.effects.sensitivity is not None:
            gains = ndimage.map_coordinates(
                band.effects.sensitivity, inside.positions.T, order=1, mode="nearest"
            )
            own_gains[index, : len(inside)] = gains
    gains = partition.every_band(own_gains, (len(components),)).T
    to_jansky = problem.unit / np.where(gains > 0, gains, np.nan)
    rows = unmeasured(len(components), nband)
    rows.shapes = components.shapes
    rows.is_outside = components.is_outside
    rows.shape_errors = errors[:, :SHAPE_ERRORS]
    rows.fluxes[:, 0] = to_jansky * components.fluxes
    rows.flux_errors[:, 0] = to_jansky * errors[:, SHAPE_ERRORS:]
    rows.slopes = to_jansky * slopes
    rows.gains = np.where(gains > 0, gains, np.nan)
    return rows
