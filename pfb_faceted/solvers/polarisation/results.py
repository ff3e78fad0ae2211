"""What Stokes I hands to the polarised solver, and what that adds to its planes at the end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.remainder import Remainder
from pfb_faceted.operators.measurement.gridder import ACCURACY
from pfb_faceted.operators.restoration.power_law import common_index
from pfb_faceted.solvers.components.catalogue import SHAPE_PARAMETERS, Components
from pfb_faceted.solvers.components.rendering import (
    Renderer,
    highest_frequency,
    sum_of,
)
from pfb_faceted.solvers.components.stamps import REACH, Stamps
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
        diffuse = result.model - (renderer.written(index) if index in problem.bands else 0)
        # The rest is the rounding of the sum.
        is_kept = np.abs(diffuse) > 1e-6 * np.abs(result.model)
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
        problem.every_band({i: results[i].model.sum(dtype=float) for i in problem.bands})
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
    shapes = guide.components.shapes
    stamps = Stamps(shapes, problem.grid.shape, highest_frequency(problem))
    orders = sub_bands.has_order.shape[1]
    spectra = np.reshape(state.spectra, (len(shapes), problem.partition.nband, orders - 1))
    in_band = InBand(problem, sub_bands, count, planes, guide.index, stamps, spectra)
    outside = OutsideSources(problem, sub_bands, state)

    def complete(index: int) -> BandResult:
        result = replace(results[index], remainder=remainder_of(index))
        band = problem.bands[index]
        if spread := sub_bands.spreads[problem.partition.own_bands[index]]:
            slope = in_band.image(index, 1) / np.float32(spread)
            result = replace(result, slope=slope)
            if band.centre_shift:
                centred = result.model + np.float32(np.expm1(band.centre_shift)) * slope
                result = replace(result, centred_model=centred)
        if result.residual is not None:
            return result
        higher = in_band.visibilities(index, state.component_noise, REACH**2)
        gridder = problem.gridders[index]
        gridder.accuracy = ACCURACY
        residual = gridder.residual(band.vis, renderer.gridded(index, planes[index]))
        direct = outside.column(index)
        rest = sum_of(
            renderer.at_edge(index), direct, None if higher is None else higher.__getitem__
        )
        for at in band.spans() if rest else ():
            residual[at] -= rest(at) if rest else 0
        return replace(result, residual=residual)

    def remainder_of(index: int) -> Remainder:
        plane = problem.partition.own_bands[index]
        powers = sub_bands.powers(index)
        remainder = renderer.remainder(index)
        # The model and its slope hold the first two orders.
        for order in range(2, int(sub_bands.has_order[plane].sum())):
            image = in_band.image(index, order)
            remainder = remainder.with_image(image, powers[order], state.component_noise)
        terms = outside.terms[:, plane, 2:] @ powers[2:]
        terms[:, :2] += outside.terms[:, plane, :2]
        return remainder.with_components(outside.shapes, terms, is_outside=True)

    return Completed(complete, planes)
