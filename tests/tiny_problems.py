"""Problems that are small enough for cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import fourier_matrix, sara_coefficients, snr_db
from scipy import sparse
from thread_ranks import visibilities_of

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.operators.transforms.facets import tapered_facets
from pfb_faceted.parallel.assignment import Ranks, assign
from pfb_faceted.parallel.communicators import split_communicators
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem, StartAndMask

GRID = ImageGrid(8, 10, 0.02)
FACETS, OVERLAP = (1, 2), 0.3


def tiny_bands(count=2, visibilities=240, noise=0.4, reach=0.3, hole=0.0):
    """Return bands of two blocks each, on a field wide enough for the w-term to matter."""
    generator = np.random.default_rng(0)
    y, x = np.indices(GRID.shape)
    bands = []
    for band in range(count):
        image = np.exp(-((x - 4) ** 2 + (y - 3) ** 2) / (3 + band)) + (x == 8) * (y == 6) * band
        image -= hole * np.exp(-((x - 7) ** 2 + (y - 2) ** 2) / 2)
        uvw = generator.uniform(-reach, reach, (visibilities, 3)) / GRID.cell
        weight = generator.uniform(0.5, 2, visibilities)
        vis = fourier_matrix(uvw, GRID.shape, GRID.cell) @ image.ravel()
        vis += (
            noise * generator.standard_normal((visibilities, 2)).view(complex)[:, 0] / weight**0.5
        )
        blocks = 1 * (np.arange(visibilities) >= visibilities // 3)
        bands.append((uvw, vis.astype("c8"), weight.astype("f4"), blocks))
    return bands


def solve(kind, bands, comm=None, facet_workers=None, start=None, **options):
    comm, counts = comm or SerialCommunicator(), np.array([len(band[0]) for band in bands])
    assignments = assign(
        [[*range(len(bands))]], counts, GRID.shape, Ranks(comm.size, facet_workers)
    )
    partition = Partition(
        (len(bands), *GRID.shape), None, split_communicators(comm, assignments)[0]
    )
    own = [visibilities_of(*bands[band], partition.band_comm) for band in partition.own_bands]
    solver = kind(
        Problem(GRID, partition, own, StartAndMask(start)),
        HyperSaraOptions(FACETS, OVERLAP, **options),
        kind.state_type(),
    )
    while not solver.state.finished:
        solver.advance()
    return solver


def parts_of(solver):
    """Return what has a solver's `loop` and `priors`: for the default one, its only patch."""
    return solver.cycle.diffuse.patches[0] if hasattr(solver, "cycle") else solver


def penalty(solver, cube):
    """Return the unweighted priors of a (pixel, band) variable, at the solver's strengths."""
    analysis = sara_coefficients(np.eye(cube.shape[0]).reshape(-1, *GRID.shape)).T
    total = parts_of(solver).priors.terms[0].strength * cp.sum(
        cp.norm(sparse.csr_array(analysis) @ cube, axis=1)
    )
    numbers = np.arange(cube.shape[0]).reshape(GRID.shape)
    for facet in tapered_facets(GRID.shape, FACETS, OVERLAP) * (cube.shape[1] > 1):
        pixels = facet.box.view(numbers, solver.problem.partition.image).ravel()
        tapered = np.diag(np.outer(facet.down, facet.across).ravel()) @ cube[pixels]
        total += (
            parts_of(solver).priors.terms[1].strength * len(pixels) ** 0.5 * cp.normNuc(tapered)
        )
    return total


def misfits(solver, cube):
    """Yield each band's whitened residual, as (visibility, 2) real and imaginary parts."""
    for index, band in solver.problem.bands.items():
        matrix = fourier_matrix(band.uvw, GRID.shape, GRID.cell) * band.weight[:, None] ** 0.5
        data = band.vis * band.weight**0.5
        yield cp.vstack(
            [part(matrix) @ cube[:, index] - part(data) for part in (np.real, np.imag)]
        ).T


def weighted_misfit(solver, cube):
    """Return the data term of the major-cycle solver."""
    scales = [band.fit.scale for band in solver.cycle.bands.values()]
    pairs = zip(scales, misfits(solver, cube), strict=True)
    return sum(scale * cp.sum_squares(residual) / 2 for scale, residual in pairs)


def assert_reaches_minimum(solver, cube, objective, constraints=()):
    minimum = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    best, cube.value = cube.value, parts_of(solver).loop.model.reshape(cube.shape[1], -1).T
    assert best.max() > 0.1 * cube.value.max() > 0
    assert objective.value == pytest.approx(minimum, rel=1e-4)
    assert snr_db(best, cube.value) > 50
