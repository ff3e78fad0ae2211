"""What Stokes I hands to the polarised solver, and what that adds to its planes at the end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.operators.restoration.power_law import common_index
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components
from pfb_faceted.solvers.components.rendering import (
    Renderer,
    highest_frequency,
)
from pfb_faceted.solvers.components.stamps import Stamps
from pfb_faceted.solvers.hypersara.in_band_spectra import Slope
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState
from pfb_faceted.solvers.polarisation.in_band import InBand
from pfb_faceted.solvers.polarisation.outside import OutsideSources
from pfb_faceted.solvers.polarisation.sub_bands import SubBands
from pfb_faceted.solvers.problem import BandResult, Problem


def diffuse_of(
    problem: Problem, state: MajorCycleState, results: Sequence[BandResult]
) -> tuple[Float32Array, Renderer]:
    """Return the (own band, y, x) models less their components, and those. Collective."""
    components = Components.from_rows(state.components, problem.partition.nband)
    renderer = Renderer(problem, components, highest_frequency(problem), state.component_noise)
    planes = problem.partition.zeros(len(results), *problem.grid.shape, is_sparse=True)
    for index, result in enumerate(results):
        diffuse = result.sky.model - (renderer.written(index) if index in problem.bands else 0)
        # The rest is the rounding of the sum.
        is_kept = np.abs(diffuse) > 1e-6 * np.abs(result.sky.model)
        planes[index][is_kept] = diffuse[is_kept]
    return planes, renderer


def guide_from(
    problem: Problem, state: MajorCycleState, results: Sequence[BandResult], *, is_bound: bool
) -> Guide:
    """Return what a finished solve of Stokes I tells the other parameters. Collective."""
    diffuse, _ = diffuse_of(problem, state, results)
    for plane in diffuse:
        is_filled = plane != 0
        plane[is_filled] = np.abs(plane[is_filled]) * np.float32(problem.unit)
    components = Components.from_rows(state.components, problem.partition.nband)
    means = np.array(problem.every_band({i: e.mean_frequency for i, e in problem.bands.items()}))
    totals = np.array(
        problem.every_band({i: results[i].sky.model.sum(dtype=float) for i in problem.bands})
    )
    logs = np.log(means[means > 0])
    index = common_index(logs, totals[means > 0])
    if len(logs) == 1 and state.slopes:
        slope = Slope.from_row(state.slopes[int(means.argmax())])
        index = slope.spectral_index * slope.is_significant
    indices = [common_index(logs, each[means > 0]) or index for each in components.fluxes]
    return Guide(
        Components(components.shapes, problem.unit * components.fluxes),
        np.array(indices),
        np.reshape([row[:SHAPE_PARAMETERS] for row in state.outside], (-1, SHAPE_PARAMETERS)),
        diffuse,
        index,
        is_bound,
    )


@dataclass(frozen=True)
class Completed:
    """A finished solve.

    Attributes:
        result_of: returns a result of `partition.own_bands` with all that its images need.
        diffuse: the (own plane, y, x) models less their components.
    """

    result_of: Callable[[int], BandResult]
    diffuse: Float32Array


def completed(
    problem: Problem,
    state: PolarisedState,
    results: Sequence[BandResult],
    guide: Guide,
    count: int,
) -> Completed:
    """Return what the final state adds to the planes. This call is collective."""
    problem = problem.of_data_workers()
    planes, renderer = diffuse_of(problem, state, results)
    if not problem.partition.own_bands:
        return Completed(results.__getitem__, planes)
    sub_bands = SubBands(problem, count)
    shapes = Components.from_rows(state.components, problem.partition.nband).shapes
    stamps = Stamps(shapes, problem.grid.shape, highest_frequency(problem))
    orders = sub_bands.has_order.shape[1]
    spectra = np.reshape(state.spectra, (len(shapes), problem.partition.nband, orders - 1))
    in_band = InBand(problem, sub_bands, count, planes, guide.index, stamps, spectra)
    outside = OutsideSources(problem, sub_bands, state)

    def complete(index: int) -> BandResult:
        result = results[index]
        band = problem.bands[index]
        plane = problem.partition.own_bands[index]
        sky = renderer.completed(index, result.sky).with_components(outside.in_plane(index))
        powers = sub_bands.powers(index)
        # The model and its slope hold the first two orders.
        for order in range(2, int(sub_bands.has_order[plane].sum())):
            sky = sky.with_pixels(in_band.image(index, order), powers[order], state.component_noise)
        if spread := sub_bands.spreads[plane]:
            slope = in_band.image(index, 1) / np.float32(spread)
            sky = sky.with_image(1, slope)
            if band.centre_shift:
                centred = sky.model + np.float32(np.expm1(band.centre_shift)) * slope
                result = replace(result, centred_model=centred)
        return replace(result, sky=sky)

    return Completed(complete, planes)
