"""The steps of a major cycle, in their order."""

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.components.gathering import Gathered
from pfb_faceted.solvers.components.lobes import Lobes
from pfb_faceted.solvers.hypersara import learning
from pfb_faceted.solvers.hypersara.convergence import judge_change, judge_residuals
from pfb_faceted.solvers.hypersara.cycle import Cycle, Step

MINOR_CYCLES = "minor cycles"


def _is_first(cycle: Cycle) -> bool:
    return cycle.state.cycles == 0


def is_measured(cycle: Cycle) -> bool:
    """Tell whether this cycle has taken an exact residual."""
    return cycle.planes is not None


def _may_learn(cycle: Cycle) -> bool:
    return is_measured(cycle) and cycle.is_settling


def _may_refit(cycle: Cycle) -> bool:
    return _may_learn(cycle) and not _is_first(cycle)


def _planes(cycle: Cycle) -> Float32Array:
    assert cycle.planes is not None
    return cycle.planes


def _start(cycle: Cycle) -> None:
    """Find the components, put in any first model, and take their residuals."""
    problem = cycle.problem
    cycle.planes = planes = cycle.diffuse.planes()
    cycle.state.resting = []
    cycle.state.initial_model_error = 0.0
    has_components = problem.carried and cycle.state.components + cycle.state.outside
    if not has_components:
        cycle.compact.clear()
    if cycle.options.warm_start and not has_components:
        cycle.on_data_workers(lambda: cycle.compact.search(planes, cycle.measure))
    if problem.has_start:
        for index, plane in enumerate(planes):
            plane[...] = problem.start(index)
            if index in cycle.bands:
                plane[...] = cycle.compact.without_components(index, plane)
    if problem.has_start or not cycle.options.warm_start:
        cycle.take_residuals(planes)
    problem.carried = None
    cycle.state.has_first_model = bool(problem.total([float(planes.any())]))


def _needs_residual(cycle: Cycle) -> bool:
    """Tell whether this cycle needs a pass of the gridder, or can trust the minor cycles."""
    state = cycle.state
    is_learning = state.cycles < cycle.last_settling and not state.is_at_noise
    is_due = state.cycles in (1, cycle.last_settling) or state.is_residual_due
    return not _is_first(cycle) and (is_due or is_learning or cycle.is_tight)


def _take_residual(cycle: Cycle) -> None:
    cycle.planes = planes = cycle.diffuse.planes()
    cycle.state.resting = []
    cycle.take_residuals(planes)
    learning.learn_damping(cycle.problem, cycle.bands, cycle.state)


def _follow(cycle: Cycle) -> None:
    """Take the minor cycles' own residual in place of an exact one."""
    cycle.state.misfit_before = cycle.state.misfit
    for patch in cycle.active():
        patch.follow()


def _lift_positivity(cycle: Cycle) -> None:
    cycle.on_data_workers(lambda: cycle.compact.lift_positivity(_planes(cycle)))


def _refit_components(cycle: Cycle) -> None:
    cycle.on_data_workers(lambda: cycle.compact.refit(_planes(cycle), cycle.measure))


def _adopt_planes(cycle: Cycle) -> None:
    """Take the planes as the diffuse model, with more patches if it needs them."""
    before = list(cycle.diffuse.patches)
    cycle.diffuse.adopt(_planes(cycle), cycle.compact, may_grow=cycle.may_grow)
    if cycle.diffuse.patches != before:
        cycle.guard.watch(cycle.diffuse.model_slices())
        cycle.compact.keep_as_best()


def _has_knots(cycle: Cycle) -> bool:
    return cycle.options.warm_start and cycle.is_settling and not _is_first(cycle)


def _fit_knots(cycle: Cycle) -> None:
    for patch in cycle.active():
        patch.fit_knots()


def _learn_noise(cycle: Cycle) -> None:
    state = cycle.state
    options = cycle.options
    is_known = state.is_at_noise and not state.is_sparse
    learning.learn_noise(cycle.problem, cycle.bands, state, learns_weights=options.learn_weights)
    # Outliers raise the first estimates of the noise, so the sky may prove brighter later.
    cycle.diffuse.learn_schedules(extends=options.adapts_settling and not is_known)


def _may_learn_weights(cycle: Cycle) -> bool:
    is_time = constants.FIRST_REWEIGHTING <= cycle.state.cycles < cycle.last_settling
    return is_time and is_measured(cycle) and cycle.options.learn_weights


def _learn_weights(cycle: Cycle) -> None:
    learning.learn_weights(cycle.problem, cycle.bands, cycle.state)


def _record_misfit(cycle: Cycle) -> None:
    problem = cycle.problem
    cycle.state.drift = float(problem.partition.comm.gather(cycle.compact.inside.drift).max())
    chi_squares = (
        band.visibilities.count * band.misfit.band_total / cycle.variance(index)
        for index, band in cycle.bands.items()
    )
    cycle.state.record(problem.total(chi_squares) / problem.size)


def _iterate(cycle: Cycle) -> None:
    """Run one iteration of the minor cycles. The first sets their data, steps and weights."""
    state = cycle.state
    if not state.steps:
        cycle.planes = None
        for patch, schedule in cycle.scheduled().values():
            patch.begin_cycle(schedule)
    is_last = state.steps + 1 == cycle.iterations
    relaxation = 1.0 if is_last else 2 - constants.RELAXATION_MARGIN
    period = 1 if cycle.is_exact else constants.PRIOR_PERIOD
    for patch in cycle.active():
        patch.loop.step(relaxation, period, state.steps)
    state.iterations += 1
    state.cycles += is_last
    state.steps = 0 if is_last else state.steps + 1


def _finish(cycle: Cycle) -> None:
    """Remove the priors' bias, and settle the list of the components and their errors."""
    patches = cycle.diffuse.patches
    for patch in patches:
        patch.follow()
    cycle.problem.per_band(lambda index: cycle.bands[index].view.weigh(cycle.variance(index)))
    # A tight tolerance asks for the objective's own minimum.
    free = [] if cycle.state.diverged or cycle.is_exact else patches
    for patch in free:
        patch.debias()
        patch.fit_knots()

    def gather(components: Components, highest: float, lobes: Lobes) -> list[Gathered]:
        # Errors of the gains make smooth blobs too.
        sound = (
            free if cycle.state.image_noise < constants.STEADY * cycle.state.thermal_noise else []
        )
        return [each for patch in sound for each in patch.gather(components, highest, lobes)]

    cycle.compact.inside.forget_images()
    cycle.on_data_workers(lambda: cycle.compact.conclude(gather))


STEPS = (
    Step("first model", _start, _is_first),
    Step("residual", _take_residual, _needs_residual),
    Step("rough residual", _follow, lambda cycle: not is_measured(cycle)),
    Step("divergence", judge_residuals, lambda cycle: is_measured(cycle) and not _is_first(cycle)),
    Step("positivity", _lift_positivity, _may_refit),
    Step("components", _refit_components, lambda c: _may_refit(c) and c.options.warm_start),
    Step("patches", _adopt_planes, is_measured),
    Step("first best model", judge_residuals, _is_first),
    Step("knots", _fit_knots, _has_knots),
    Step("noise", _learn_noise, _may_learn),
    Step("weights", _learn_weights, _may_learn_weights),
    Step("misfit", _record_misfit, is_measured),
    Step(MINOR_CYCLES, _iterate),
    Step("convergence", judge_change),
    Step(
        "finish",
        _finish,
        lambda cycle: cycle.state.finished and cycle.options.warm_start,
        follows_divergence=True,
    ),
)
