"""A step can be added to the major cycle from outside the package."""

from functools import partial

import numpy as np
import pytest
from tiny_problems import solve, tiny_bands

from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.hypersara.cycle import Step, inserted
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver, Scheme
from pfb_faceted.solvers.hypersara.steps import STEPS, is_measured


class FluxScale:
    """Scales the data once, by the factor that makes the model's flux a known one."""

    def __init__(self, flux):
        self.flux = flux
        self.factor = np.ones(1)

    def is_due(self, cycle):
        return cycle.state.cycles == 3

    def run(self, cycle):
        self.factor[0] = self.flux / (cycle.problem.unit * cycle.diffuse.planes().sum())
        for band in cycle.problem.bands.values():
            band.vis *= np.float32(self.factor[0])
        cycle.state.is_residual_due = True

    def state_slices(self):
        yield StateSlice("flux_scale", (0,), self.factor)


def solved(*added):
    steps = STEPS
    for step, before in added:
        steps = inserted(steps, step, before=before)
    kind = partial(MajorCycleSolver, scheme=Scheme(steps))
    kind.state_type = MajorCycleSolver.state_type
    return solve(kind, tiny_bands(1, noise=1e-2), warm_start=False)


def flux_of(solver):
    return solver.problem.unit * solver.planes().sum()


def test_a_new_step_changes_the_solve_and_joins_its_checkpoint():
    scale = FluxScale(1.02 * flux_of(solved()))
    solver = solved((Step("flux scale", scale.run, scale.is_due, scale.state_slices), "residual"))
    assert flux_of(solver) == pytest.approx(scale.flux, rel=0.005)
    (saved,) = (each for each in solver.state_slices() if each.name == "flux_scale")
    assert saved.values[0] == pytest.approx(1.02, abs=0.005)


def test_a_step_runs_once_in_each_cycle_in_which_it_is_due():
    before, after = [], []
    solver = solved(
        (Step("before", lambda cycle: before.append(cycle.state.iterations), is_measured), "noise"),
        (Step("after", lambda cycle: after.append(cycle.state.cycles)), "convergence"),
    )
    assert before == [iteration for iteration, _ in solver.state.history]
    assert after == list(range(1, solver.state.cycles + 1))
