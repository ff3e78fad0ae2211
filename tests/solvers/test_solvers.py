import cvxpy as cp
import numpy as np
import pytest
from oracles import fourier_matrix, sara_coefficients, snr_db
from scipy import sparse
from scipy.special import gamma
from thread_ranks import on_ranks, visibilities_of

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.core.groups import Groups
from pfb_faceted.operators.transforms.facets import tapered_facets
from pfb_faceted.parallel.assignment import Ranks, assign
from pfb_faceted.parallel.communicators import split_communicators
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver
from pfb_faceted.solvers.hypersara.pdfb import PdfbSolver
from pfb_faceted.solvers.noise.estimate import NoiseMeter
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem
from pfb_faceted.terms.joint_sparsity import chi_factor
from pfb_faceted.terms.l2_balls import project_on_balls

GRID = ImageGrid(8, 10, 0.02)
FACETS, OVERLAP = (1, 2), 0.3


def tiny_bands(count=2, visibilities=240, noise=0.4, reach=0.3):
    """Return bands of two blocks each, on a field wide enough for the w-term to matter."""
    generator = np.random.default_rng(0)
    y, x = np.indices(GRID.shape)
    bands = []
    for band in range(count):
        image = np.exp(-((x - 4) ** 2 + (y - 3) ** 2) / (3 + band)) + (x == 8) * (y == 6) * band
        uvw = generator.uniform(-reach, reach, (visibilities, 3)) / GRID.cell
        weight = generator.uniform(0.5, 2, visibilities)
        vis = fourier_matrix(uvw, GRID.shape, GRID.cell) @ image.ravel()
        vis += (
            noise * generator.standard_normal((visibilities, 2)).view(complex)[:, 0] / weight**0.5
        )
        blocks = 1 * (np.arange(visibilities) >= visibilities // 3)
        bands.append((uvw, vis.astype("c8"), weight.astype("f4"), blocks))
    return bands


def solve(kind, bands, comm=None, facet_workers=None, **options):
    comm, counts = comm or SerialCommunicator(), np.array([len(band[0]) for band in bands])
    assignments = assign(
        [[*range(len(bands))]], counts, GRID.shape, Ranks(comm.size, facet_workers)
    )
    partition = Partition(
        (len(bands), *GRID.shape), None, split_communicators(comm, assignments)[0]
    )
    own = [visibilities_of(*bands[band], partition.band_comm) for band in partition.own_bands]
    solver = kind(
        Problem(GRID, partition, own),
        HyperSaraOptions(FACETS, OVERLAP, **options),
        kind.state_type(),
    )
    while not solver.state.finished:
        solver.advance()
    return solver


def penalty(solver, cube):
    """Return the unweighted priors of a (pixel, band) variable, at the solver's strengths."""
    analysis = sara_coefficients(np.eye(cube.shape[0]).reshape(-1, *GRID.shape)).T
    total = solver.priors.terms[0].strength * cp.sum(
        cp.norm(sparse.csr_array(analysis) @ cube, axis=1)
    )
    numbers = np.arange(cube.shape[0]).reshape(GRID.shape)
    for facet in tapered_facets(GRID.shape, FACETS, OVERLAP) * (cube.shape[1] > 1):
        pixels = facet.box.view(numbers, solver.problem.partition.image).ravel()
        tapered = np.diag(np.outer(facet.down, facet.across).ravel()) @ cube[pixels]
        total += solver.priors.terms[1].strength * len(pixels) ** 0.5 * cp.normNuc(tapered)
    return total


def misfits(solver, cube):
    """Yield each band's whitened residual, as (visibility, 2) real and imaginary parts."""
    for index, band in solver.problem.bands.items():
        matrix = fourier_matrix(band.uvw, GRID.shape, GRID.cell) * band.weight[:, None] ** 0.5
        data = band.vis * band.weight**0.5
        yield cp.vstack(
            [part(matrix) @ cube[:, index] - part(data) for part in (np.real, np.imag)]
        ).T


def assert_reaches_minimum(solver, cube, objective, constraints=()):
    minimum = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    best, cube.value = cube.value, solver.loop.model.reshape(cube.shape[1], -1).T
    assert best.max() > 0.1 * cube.value.max() > 0
    assert objective.value == pytest.approx(minimum, rel=1e-4)
    assert snr_db(best, cube.value) > 50


@pytest.mark.parametrize("count", [1, 2])
def test_fast_solver_reaches_the_minimum(count):
    solver = solve(
        MajorCycleSolver,
        tiny_bands(count),
        reweights=0,
        cycles=200,
        tolerance=1e-6,
        learn_weights=False,
    )
    cube = cp.Variable((GRID.ny * GRID.nx, count), nonneg=True)
    scales = [band.fit.scale for band in solver.bands.values()]
    fit = sum(s * cp.sum_squares(r) / 2 for s, r in zip(scales, misfits(solver, cube), strict=True))
    assert_reaches_minimum(
        solver, cube, (fit + penalty(solver, cube)) / solver.priors.terms[0].strength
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
def test_owners_change_nothing(kind, options, count, visibilities, ranks):
    """The second has a facet worker, and a data worker that is left without a visibility."""
    bands = tiny_bands(count, visibilities)

    def tile(comm):
        solver = solve(kind, bands, comm, *ranks[1 : comm.size], **options)
        return solver.problem.partition.halo.interior(solver.loop.model)

    tiles = [each for each in on_ranks(ranks[0], tile) if each.size]
    assert snr_db(tile(SerialCommunicator()), np.concatenate(tiles, axis=1)) > 80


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
