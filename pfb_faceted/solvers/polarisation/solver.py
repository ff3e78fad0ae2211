"""The default solver, on the planes of Q and U together, or of one other parameter."""

from collections.abc import Mapping
from dataclasses import replace

from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.cycle import Step, inserted
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver, Scheme
from pfb_faceted.solvers.hypersara.steps import STEPS, is_measured
from pfb_faceted.solvers.polarisation.compact_sky import PolarisedComponents
from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState
from pfb_faceted.solvers.polarisation.room import Room
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem


def polarised_solver(
    problem: Problem, options: HyperSaraOptions, guide: Guide, count: int, state: PolarisedState
) -> MajorCycleSolver:
    """Return the default solver, with signed planes that I bounds.

    Args:
        count: the parameters: two for Q and U, and otherwise one.
    """
    room = Room(problem, guide, state, count)
    waking = Step("waking", room.wake, lambda cycle: is_measured(cycle) and cycle.may_grow)

    def new_compact(of_data: Problem, bands: Mapping[int, Band], *_: object) -> CompactSky:
        return PolarisedComponents(of_data, bands, state, guide, count)

    scheme = Scheme(inserted(STEPS, waking, before="patches"), room, new_compact)
    options = replace(options, lower_bound=None, lifts_positivity=False, warm_start=True)
    return MajorCycleSolver(problem, options, state, scheme)
