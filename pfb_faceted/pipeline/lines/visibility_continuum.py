"""Fitting the continuum to the line-free visibilities, with the default solver of `hypersara`."""

from dataclasses import replace

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float32Array, Float64Array, IndexArray
from pfb_faceted.parallel.communicators import split_communicators
from pfb_faceted.pipeline.band_images import residual_of, true_sky
from pfb_faceted.pipeline.catalogue import Catalogue
from pfb_faceted.pipeline.driver import Driver, digests_of
from pfb_faceted.pipeline.fit import method_of
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.lines.grouped_data import GroupedData
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.pipeline.start_and_mask import common_mask
from pfb_faceted.planning.plan import Plan, default_facets
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.hypersara.results import completed, measured
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.lines.continuum import CellResidual, Continuum
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, StartAndMask


def fit_continuum(
    run: ImagingRun,
    driver: Driver,
    start_and_mask: StartAndMask,
    options: HyperSaraOptions,
    name: str,
    data: GroupedData,
    progress: Progress,
) -> tuple[Continuum, list[CellResidual], Catalogue]:
    """Do `LineCube.fit_continuum` on all ranks.

    Returns:
        The continuum, what it leaves in each of its bands, and its components.
    """
    source = data.source
    groups = data.groups
    plan = Plan(source, default_facets(run.plan.grid), [list(range(len(groups)))])
    (assignment,) = plan.job("fast", run.settings, run.world.size).assignments
    (comms,) = split_communicators(run.world, [assignment])
    with run.timing("reading"):
        own = source.read_again(dict.fromkeys(comms.own_bands, comms.band_comm), run.new_storage)
    with run.timing("solving"):
        digests = digests_of(own.values())
        for at, band in own.items():
            data.subtract_line(at, band, run.threads.count)
        mask = common_mask(start_and_mask.mask, groups)
        problem = driver.problem(comms, [*own.values()], StartAndMask(mask=mask))
        options = replace(options, facets=plan.facets, outside_reach=plan.outside_reach())
        fit = driver.fit(name, problem, digests, method_of("fast", problem, options), progress)
        state = fit.state
        assert isinstance(state, MajorCycleState)
        # Only what a checkpoint keeps, so that a resumed run subtracts the very same.
        stored = [BandResult(each.sky, each.weight, each.report) for each in fit.bands]
        catalogue = Catalogue(replace(plan, subcubes=[assignment.bands]))
        result_of = completed(problem, state, stored)
        means = np.array(
            problem.every_band({i: e.mean_frequency for i, e in problem.bands.items()})
        )
        catalogue.add(problem.partition, means.tolist(), measured(problem, state))
        planes = np.zeros((len(groups), *plan.grid.shape), np.float32)
        cuts, residuals = {}, {}
        direct = []
        for index, band in problem.bands.items():
            result = result_of(index)
            residual = residual_of(plan.grid, band, result, run.threads.count)
            cells = CellResidual.of(plan.grid, band, residual, result.weight)
            if band.band_comm.is_root:
                at = comms.own_bands[index]
                unit = np.float32(problem.unit)
                planes[at] = true_sky(unit * result.sky.model, band.effects)
                places, values = result.sky.pixels_of(0)
                if len(places):
                    cut = np.zeros_like(planes[at])
                    cut.ravel()[places] = values
                    cuts[at] = true_sky(unit * cut, band.effects)
                rest = result.sky.components
                columns = rest.is_outside, rest.shapes, unit * rest.fluxes
                direct += [[*row, at] for row in np.column_stack(columns).tolist()]
                residuals[at] = cells
    used = np.flatnonzero(means)
    all_cuts = None
    if run.world.sum(len(cuts)):
        empty = np.zeros(plan.grid.shape, np.float32)
        all_cuts = _shared_planes(run.world, np.array([cuts.get(e, empty) for e in used.tolist()]))
    continuum = Continuum(
        means[used],
        _shared_planes(run.world, planes[used]),
        _components(np.reshape(run.world.gather_lists(direct), (-1, 8)), used),
        all_cuts,
    )
    shared = [_shared_cells(run.world, residuals.get(at)) for at in used.tolist()]
    return continuum, shared, catalogue


def _components(rows: Float64Array, used: IndexArray) -> Components:
    """Return the `direct` of a continuum in the bands `used`.

    Args:
        rows: (row, 8) whether a component is outside, its shape, a flux in Jy and that one's band.
    """
    keys, labels = np.unique(rows[:, :6], axis=0, return_inverse=True)
    fluxes = np.zeros((len(keys), len(used)))
    np.add.at(fluxes, (labels.ravel(), np.searchsorted(used, rows[:, 7])), rows[:, 6])
    return Components(keys[:, 1:], fluxes, keys[:, 0] > 0)


def _shared_planes(world: Communicator, planes: Float32Array) -> Float32Array:
    for plane in planes:
        plane[...] = world.sum_image(plane)
    return planes


def _shared_cells(world: Communicator, own: CellResidual | None) -> CellResidual:
    """Return on all ranks what one of them holds."""
    own = own or CellResidual(np.zeros(0, np.intp), np.zeros((0, 3)))
    sums = world.concatenate(np.ascontiguousarray(own.sums).ravel())
    return CellResidual(world.concatenate(own.keys.astype(np.intp)), sums.reshape(-1, 3))
