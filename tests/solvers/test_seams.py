"""The objective can gain a prior, or lose its lower bound, from outside the solvers."""

import cvxpy as cp
import numpy as np
import pytest
from tiny_problems import (
    GRID,
    assert_reaches_minimum,
    parts_of,
    penalty,
    solve,
    tiny_bands,
    weighted_misfit,
)

from pfb_faceted.parallel.assignment import Ranks, assign
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.planning.memory_estimate import Job, load_of
from pfb_faceted.solvers.hypersara import priors
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.hypersara.step_size import shrinkage_per_step
from pfb_faceted.terms.base import Prior
from pfb_faceted.terms.constraint import Constraint

CONVEX = {
    "reweights": 0,
    "cycles": 200,
    "tolerance": 1e-6,
    "learn_weights": False,
    "warm_start": False,
}


class SpectralSteps(Prior):
    """strength · Σ |x_(l+1) - x_l| / 2. The half makes the operator's norm at most one."""

    step_share = 0.5
    bytes_per_voxel = 4
    factor = 20.0

    def __init__(self, partition):
        self.partition = partition
        self.dual = np.zeros((partition.nband - 1, *partition.halo.tile.shape), np.float32)

    @classmethod
    def for_subcube(cls, partition, options):
        return cls(partition) if partition.nband > 1 else None

    def update(self, extrapolated, gradient, step):
        steps = np.diff(self.partition.halo.interior(extrapolated), axis=0) / 2
        moved = np.clip(self.dual + step.size * steps, -self.strength, self.strength)
        self.dual += step.relaxation * (moved - self.dual)
        tile = self.partition.halo.interior(gradient)
        tile[1:] += self.dual / 2
        tile[:-1] -= self.dual / 2

    def reweight(self, model, floor, *, of_peak=False):
        """Its weights are all one."""

    def state_slices(self):
        return self.partition.state_slices("spectral_steps", self.dual)

    def reset(self):
        self.dual[...] = 0


@pytest.mark.slow
def test_a_third_prior_reaches_the_minimum():
    solver = solve(MajorCycleSolver, tiny_bands(), more_priors=(SpectralSteps,), **CONVEX)
    cube = cp.Variable((GRID.ny * GRID.nx, 2), nonneg=True)
    sparsity, _, steps = parts_of(solver).priors.terms
    third = steps.strength * cp.norm1(cube[:, 1] - cube[:, 0]) / 2
    objective = weighted_misfit(solver, cube) + penalty(solver, cube) + third
    assert_reaches_minimum(solver, cube, objective / sparsity.strength)
    assert third.value > 0.01 * objective.value


def test_the_memory_estimate_follows_a_third_prior(monkeypatch):
    counts = np.array([1000, 1000])
    job = Job("fast", assign([[0, 1]], counts, (100, 100), Ranks(1, None)), counts)
    before = load_of(0, job, 1).memory
    monkeypatch.setattr(priors, "PRIORS", (*priors.PRIORS, SpectralSteps))
    assert load_of(0, job, 1).memory - before == 4 * 2 * 100 * 100


@pytest.mark.slow
def test_a_signed_problem_reaches_the_minimum():
    solver = solve(MajorCycleSolver, tiny_bands(hole=1.0), lower_bound=None, **CONVEX)
    cube = cp.Variable((GRID.ny * GRID.nx, 2))
    objective = weighted_misfit(solver, cube) + penalty(solver, cube)
    assert_reaches_minimum(solver, cube, objective / parts_of(solver).priors.terms[0].strength)
    assert parts_of(solver).loop.model.min() < -0.5 * parts_of(solver).loop.model.max()


@pytest.mark.parametrize("lower", [0.0, -0.3, None])
def test_the_constraint_takes_its_prox(lower):
    generator = np.random.default_rng(0)
    model, gradient = generator.standard_normal((2, 1, 5, 7), np.float32)
    allowed = generator.random((1, 5, 7)) > 0.2
    constraint = Constraint(Partition((1, 5, 7)), allowed, lower)
    constraint.l1_weight[...] = generator.random((5, 7))
    best = cp.Variable((5, 7))
    l1_norm = cp.sum(cp.multiply(constraint.l1_weight, cp.abs(best)))
    objective = cp.sum_squares(best - (model - 0.7 * gradient)[0]) / 2 + 0.7 * l1_norm
    bounds = [cp.multiply(~allowed[0], best) == 0] + ([] if lower is None else [best >= lower])
    cp.Problem(cp.Minimize(objective), bounds).solve(cp.CLARABEL)
    constraint.descend(model, 0 * model, gradient, 0 * model, 0.7, 1.0)
    np.testing.assert_allclose(model[0], best.value, atol=1e-4)


def test_a_reset_loop_is_as_new():
    solver = solve(MajorCycleSolver, tiny_bands(), cycles=4)
    parts_of(solver).loop.reset()
    new = MajorCycleSolver(solver.problem, solver.cycle.options, MajorCycleState())
    for band, other in zip(solver.cycle.bands.values(), new.cycle.bands.values(), strict=True):
        other.fit.weight[...] = band.fit.weight
    for ours, theirs in zip(
        parts_of(solver).loop.state_slices(), parts_of(new).loop.state_slices(), strict=True
    ):
        np.testing.assert_array_equal(ours.values, theirs.values, ours.name)


def test_the_step_shortens_as_the_solve_settles_and_on_faint_skies():
    def shrinkage(settled, model_error):
        return shrinkage_per_step(settled=settled, model_error=model_error, noise=1.0, nband=4)

    assert [shrinkage(0, 0.5), shrinkage(1, 0.5)] == pytest.approx([1, 0.03])
    assert shrinkage(0, 0.05) == pytest.approx(0.1)
    assert 1 < shrinkage(0, 50) < 100
