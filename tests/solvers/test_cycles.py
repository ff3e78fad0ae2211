"""What the solvers do in their first and last cycles, and how often they reweight."""

import numpy as np
import pytest
from tiny_problems import GRID, parts_of, solve, tiny_bands

from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver
from pfb_faceted.solvers.hypersara.pdfb import PdfbSolver
from pfb_faceted.solvers.hypersara.priors import Priors


def flat_start(band):
    return np.full(GRID.shape, 0.1, np.float32)


@pytest.mark.parametrize("count", [0, 1, 2])
@pytest.mark.parametrize("start", [None, flat_start])
@pytest.mark.parametrize("kind", [MajorCycleSolver, PdfbSolver])
def test_reweights_is_the_number_of_reweightings(kind, start, count, monkeypatch):
    calls = []
    reweight = Priors.reweight
    monkeypatch.setattr(Priors, "reweight", lambda *given: calls.append(reweight(*given)))
    solve(kind, tiny_bands(1), start=start, reweights=count, iterations=20, cycles=8)
    assert len(calls) == count


def test_a_good_first_model_does_not_coarsen_the_gridder():
    cold = solve(MajorCycleSolver, tiny_bands(1, noise=1e-3), warm_start=False)
    model = parts_of(cold).loop.model[0] * cold.problem.unit
    again = solve(
        MajorCycleSolver, tiny_bands(1, noise=1e-3), start=lambda band: model, warm_start=False
    )
    assert again.cycle.bands[0].chi2_of_data == pytest.approx(
        cold.cycle.bands[0].chi2_of_data, rel=0.05
    )
    assert again.cycle.bands[0].accuracy() < 2e-4


@pytest.mark.parametrize("cycles", [1, 6])
def test_a_finite_divergence_in_the_last_cycle_is_undone(cycles, monkeypatch):
    advance = MajorCycleSolver.advance

    def unstable(solver):
        if (solver.state.cycles, solver.state.steps) == (cycles - 1, 23):
            parts_of(solver).loop.model[...] *= 100
        advance(solver)

    monkeypatch.setattr(MajorCycleSolver, "advance", unstable)
    solver = solve(MajorCycleSolver, tiny_bands(1), cycles=cycles, warm_start=False)
    assert solver.state.diverged
    assert parts_of(solver).loop.model.max() * solver.problem.unit < 2
    assert solver.cycle.bands[0].chi2 <= 1.5 * solver.state.least_misfit
