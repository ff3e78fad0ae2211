from functools import cache

import cvxpy
import numpy as np
import pytest
from cubes import best_wiener_db, convolved, line_sky, observed, psfs, save_pair, starlet
from oracles import cube_of, sara_coefficients, snr_db
from scipy import fft

from pfb_faceted.operators.transforms.convolution import Convolution
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.muffin.ada_pt import assess
from pfb_faceted.solvers.muffin.dirty_planes import DirtyPlane, quadratic_of
from pfb_faceted.solvers.muffin.splittings import SPLITTINGS, Objective

SHAPE, SPATIAL, SPECTRAL, TIKHONOV = (2, 8, 9), 0.01, 0.05, 0.3


@pytest.mark.parametrize("seed", range(6))
def test_convolution_and_its_adjoint(seed):
    generator, periodic = np.random.default_rng(seed), seed < 2
    shape = tuple(generator.integers(8, 20, 2))
    psf = generator.standard_normal(shape if periodic else generator.integers(3, 45, 2), np.float32)
    image, seen = (
        generator.standard_normal(shape, np.float32),
        generator.random(shape) > seed % 2 / 5,
    )
    operator = Convolution(psf, seen, is_periodic=periodic)
    modes, wanted = operator.forward(image), convolved(image[None], psf[None], periodic)[0] * seen
    assert snr_db(wanted, operator.pixels(modes)) > 100
    values, back = (
        generator.standard_normal(2 * len(modes), np.float32).view(np.complex64),
        0 * image,
    )
    operator.add_adjoint(values, back)
    assert np.vdot(values, modes).real == pytest.approx(np.vdot(back, image), rel=1e-4)


@cache
def tiny_problem(basis, periodic, positive):
    """Return the data, the objective as a function, and its minimum. The PSF is lopsided."""
    generator, (bands, ny, nx) = np.random.default_rng(2), SHAPE
    psf = psfs(9, bands, 30, 0.2)[:, : ny if periodic else 7]
    psf = np.roll(psf, psf.shape[1] // 2 - 4, axis=1) * generator.uniform(0.7, 1, psf.shape)
    psf /= psf.max(axis=(1, 2), keepdims=True)
    truth = line_sky(9, bands)[:, :ny]
    dirty = convolved(truth, psf, periodic) + 0.2 * generator.standard_normal(SHAPE)
    pixels = np.eye(ny * nx).reshape(-1, ny, nx)
    wavelets = (
        starlet(pixels) if basis == "starlet" else 3 * sara_coefficients(pixels)[:, : -ny * nx]
    )
    wavelets = wavelets[:, np.abs(wavelets).max(axis=0) > 1e-4]
    blurs = [convolved(pixels, plane[None], periodic).reshape(ny * nx, -1) for plane in psf]
    x = cvxpy.Variable((bands, ny * nx))
    cost = sum(cvxpy.sum_squares(x[n] @ blurs[n] - dirty[n].ravel()) for n in range(bands)) / 2
    cost += SPATIAL * cvxpy.sum(cvxpy.abs(x @ wavelets)) + TIKHONOV / 2 * cvxpy.sum_squares(x)
    cost += SPECTRAL * cvxpy.sum(cvxpy.abs(fft.dct(np.eye(bands), axis=0, norm="ortho") @ x))
    least = cvxpy.Problem(cvxpy.Minimize(cost), [x >= 0] * positive).solve("CLARABEL")

    def objective(model):
        x.value = model.reshape(bands, -1)
        return cost.value

    return dirty, psf, objective, least


@pytest.mark.parametrize("solver", SPLITTINGS)
@pytest.mark.parametrize(("basis", "edges"), [("daubechies", "periodic"), ("starlet", "open")])
@pytest.mark.slow
def test_each_solver_reaches_the_minimum(solver, basis, edges, command, tmp_path):
    dirty, psf, objective, least = tiny_problem(basis, edges == "periodic", solver != "dual-pg")
    run = command(
        "muffin",
        *save_pair(tmp_path, dirty, psf),
        *("--solver", solver, "--basis", basis, "--edges", edges, "--noise-colour", "white"),
        *("--spatial-weight", SPATIAL, "--spectral-weight", SPECTRAL, "--tikhonov", TIKHONOV),
        *("--flat-weights", "--tolerance", 2e-5, "--nthreads", 1, "--whole-cube"),
    )
    model = cube_of(run.prefix, "model")
    assert objective(model) == pytest.approx(least, rel=2e-4)
    assert (model.min() < 0) == (solver == "dual-pg")
    assert run.summary["muffin"]["tuning"] == []


def risk_after(dirty, psf, noise, colour, weights, solver="primal-dual", iterations=40, seed=0):
    """Return the risk and the plain run, with uneven shares of the weights."""
    kinds = {"is_periodic": colour == "white", "is_white": colour == "white"}
    pairs = enumerate(zip(dirty.astype("f4"), psf.astype("f4"), strict=True))
    fits = {n: quadratic_of(DirtyPlane(*pair), 10 * seed + n, 1.0, **kinds) for n, pair in pairs}
    shares = np.random.default_rng(0).uniform(0.5, 1, dirty.shape).astype("f4")
    allowed = [np.ones(dirty.shape[1:], bool)] * len(dirty)
    objective = Objective(
        Partition(dirty.shape), fits, "starlet", shares[:, 0, 0].copy(), shares[0], 1.0, allowed
    )
    runs = [SPLITTINGS[solver](objective, 3, nudge) for nudge in (0, 0.3 * noise)]
    for run in runs * iterations:
        run.step(list(weights), 0.1)
    return assess(*runs, noise, np.zeros(len(dirty))), runs[0]


@pytest.mark.parametrize("solver", SPLITTINGS)
def test_sugar_is_the_derivative_of_psure(solver):
    data, weights = observed(line_sky(24, 4), "white"), np.array([1.0, 2.0])
    sugar = risk_after(*data, "white", weights, solver)[0].sugar
    for slope, step in zip(sugar, 0.002 * np.eye(2), strict=True):
        above, below = (
            risk_after(*data, "white", weights * np.exp(each), solver)[0].psure
            for each in (step, -step)
        )
        assert slope == pytest.approx((above - below) / 0.004, abs=0.03 * np.abs(sugar).max())


@pytest.mark.parametrize("colour", ["white", "psf"])
@pytest.mark.slow
def test_psures_mean_is_the_predicted_error(colour):
    truth, gaps, errors = line_sky(24, 3), [], []
    for seed in range(30):
        dirty, psf, noise = observed(truth, colour, seed=seed + 100)
        weights = np.array([1.0, 2.0]) * (5 if colour == "white" else 0.2)
        risk, run = risk_after(dirty, psf, noise, colour, weights, iterations=15, seed=seed)
        error = 0
        for band, fit in run.objective.fits.items():
            wrong = fit.operator.forward((run.model[band, 0] - truth[band]).astype("f4"))
            error += fit.product(wrong, wrong)
        gaps.append(risk.psure - error)
        errors.append(error)
    spread = np.std(gaps) / len(gaps) ** 0.5
    assert abs(np.mean(gaps)) < 3 * spread < 0.2 * np.mean(errors)


@pytest.mark.parametrize("colour", ["white", "psf"])
@pytest.mark.slow
def test_defaults_find_the_noise_and_beat_every_wiener_filter(colour, command, tmp_path):
    truth = line_sky()
    dirty, psf, noise = observed(truth, colour)
    run = command("muffin", *save_pair(tmp_path, dirty, psf))
    facts, model = run.summary["muffin"], cube_of(run.prefix, "model")
    assert (facts["noise_colour"], facts["edges"] == "periodic") == (colour, colour == "white")
    assert np.mean(run.summary["subcubes"][0]["noise"]) == pytest.approx(noise, rel=0.1)
    assert snr_db(truth, model) > best_wiener_db(truth, dirty, psf) + 3
    assert run.summary["converged"]


@pytest.mark.slow
def test_tuning_forgets_its_start_and_the_flux_unit(command, tmp_path):
    truth = line_sky(24, 6)
    dirty, psf, _ = observed(truth, "white")

    def run(*options, unit=1.0):
        outcome = command("muffin", *save_pair(tmp_path, unit * dirty, psf), *options)
        return cube_of(outcome.prefix, "model") / unit, outcome.summary["muffin"]

    model, facts = run()
    assert snr_db(model, run(unit=1e-7)[0]) > 50
    for factor in (0.1, 10):
        start = (
            facts["spatial_weight"] * factor,
            "--spectral-weight",
            facts["spectral_weight"] / factor,
        )
        other = run("--tune", "--spatial-weight", *start)[0]
        assert snr_db(truth, other) == pytest.approx(snr_db(truth, model), abs=1)
    assert run("--spectral-weight", 0.5)[1]["spectral_weight"] == pytest.approx(0.5)
