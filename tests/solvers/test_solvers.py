import cvxpy as cp
import numpy as np
import pytest
from oracles import snr_db
from scipy.special import gamma
from thread_ranks import on_ranks, visibilities_of
from tiny_problems import (
    GRID,
    assert_reaches_minimum,
    misfits,
    parts_of,
    penalty,
    solve,
    tiny_bands,
    weighted_misfit,
)

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.groups import Groups
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver
from pfb_faceted.solvers.hypersara.pdfb import PdfbSolver
from pfb_faceted.solvers.noise.estimate import NoiseMeter
from pfb_faceted.terms.joint_sparsity import chi_factor
from pfb_faceted.terms.l2_balls import project_on_balls


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.slow
def test_fast_solver_reaches_the_minimum(count):
    solver = solve(
        MajorCycleSolver,
        tiny_bands(count),
        reweights=0,
        cycles=200,
        warm_start=False,
        tolerance=1e-6,
        learn_weights=False,
    )
    cube = cp.Variable((GRID.ny * GRID.nx, count), nonneg=True)
    fit = weighted_misfit(solver, cube)
    assert_reaches_minimum(
        solver, cube, (fit + penalty(solver, cube)) / parts_of(solver).priors.terms[0].strength
    )


@pytest.mark.slow
def test_pdfb_reaches_the_minimum():
    solver = solve(
        PdfbSolver, tiny_bands(), reweights=0, iterations=20_000, tolerance=2e-7, adapt_bounds=False
    )
    cube = cp.Variable((GRID.ny * GRID.nx, 2), nonneg=True)
    balls = [
        cp.norm(residual[band.visibilities.blocks.labels == block], "fro") / bound <= 1
        for band, residual in zip(solver.bands.values(), misfits(solver, cube), strict=True)
        for block, bound in enumerate(band.fit.bounds)
    ]
    assert_reaches_minimum(solver, cube, penalty(solver, cube) / solver.state.image_noise, balls)
    assert max(ball.violation() for ball in balls) < 1e-4
    assert solver.state.converged


@pytest.mark.parametrize(
    ("kind", "options"), [(MajorCycleSolver, {}), (PdfbSolver, {"iterations": 20, "reweights": 1})]
)
@pytest.mark.parametrize(("count", "visibilities", "ranks"), [(3, 240, (2,)), (1, 2, (4, 1))])
@pytest.mark.each_cpu_level
def test_owners_change_nothing(kind, options, count, visibilities, ranks):
    """The second has a facet worker, and a data worker that is left without a visibility."""
    bands = tiny_bands(count, visibilities)

    def planes(comm):
        solver = solve(kind, bands, comm, *ranks[1 : comm.size], **options)
        return list(
            zip(solver.problem.partition.own_bands, parts_of(solver).loop.model, strict=True)
        )

    alone = dict(planes(SerialCommunicator()))
    held = [pair for pairs in on_ranks(ranks[0], planes) for pair in pairs]
    assert {band for band, _ in held} == alone.keys()
    assert snr_db(*map(np.array, zip(*((alone[b], plane) for b, plane in held), strict=True))) > 80


@pytest.mark.parametrize("radius", [0, 0.01, 3, 100])
def test_ball_projection_in_a_metric(radius):
    generator = np.random.default_rng(0)
    point, metric = generator.standard_normal((30, 2)), 10 ** generator.uniform(-4, 0, 30)
    best = cp.Variable((30, 2))
    distance = cp.sum_squares(cp.multiply(metric[:, None] ** 0.5, best - point))
    cp.Problem(cp.Minimize(distance), [cp.norm(best, "fro") <= radius]).solve(cp.SCS, eps=1e-11)
    ours = project_on_balls(
        point.view(complex)[:, 0],
        metric,
        np.array([radius]),
        Groups.of(np.zeros(30, int), SerialCommunicator()),
    )
    np.testing.assert_allclose(ours, best.value @ [1, 1j], atol=1e-6)


def test_noise_is_measured_beside_an_unfitted_sky():
    band = visibilities_of(*tiny_bands(1, visibilities=20_000, noise=1.0)[0])
    misfit = NoiseMeter(GRID, band).measure(band.vis, band.weight)
    assert misfit.band_total > 10
    assert 0 < misfit.band_variance - 2 < 0.03 * (misfit.band_total - 2)
    silent = visibilities_of(*tiny_bands(1, visibilities=20_000, noise=0.0)[0])
    noise_alone = NoiseMeter(GRID, band).measure(band.vis - silent.vis, band.weight)
    assert noise_alone.band_variance == pytest.approx(2, rel=0.02)


def test_chi_factor():
    for bands in (1, 4, 20, 100):
        mean = 2**0.5 * gamma((bands + 1) / 2) / gamma(bands / 2)
        assert chi_factor(bands) == pytest.approx(mean + (bands - mean**2) ** 0.5)
    assert chi_factor(480) == pytest.approx(22.6, abs=0.01)
