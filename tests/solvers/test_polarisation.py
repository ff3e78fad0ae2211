"""Deconvolving Q, U and V, and the maps that are made of them."""

from itertools import count
from pathlib import Path

import cvxpy
import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from conftest import needs_wsclean
from gains import GRID as SIMULATED_GRID
from line_data import flux_near
from observations import GRID, SIZE, write_set
from oracles import LIGHT_SPEED, cube_of, snr_db
from polarised_data import (
    CIRCULAR,
    FREQUENCY,
    LINEAR,
    polarised_rows,
    simulated_polarised,
    source,
)
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.operators.restoration.faraday import fit_faraday, trials_for
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.stopping import Stopper
from pfb_faceted.solvers.polarisation import room
from pfb_faceted.terms.polarised_constraint import PolarisedConstraint

POINT, LOBE = (33.4, 12.7), (18.3, 29.6)
BANDS = "--nband", 4


def galaxy(turn=0.0):
    """Return a point, and a lobe of three blobs that no Gaussian fits."""
    blobs = [(0.5, (0, 0), 3.2), (0.2, (3, -3), 1.6), (0.2, (-3, -2), 2.0)]
    lobe = [source(f, np.add(LOBE, at), size, 0.4, turn - 30, -12, 0.02) for f, at, size in blobs]
    return [source(0.3, POINT, 0, 0.1, turn + 20, 25, -0.05), *lobe]


def in_bands(sources, stokes):
    return sum(spectra[stokes] for spectra, _, _ in sources).reshape(4, -1).mean(axis=1)


def options(tmp_path, sources, names=LINEAR, name="a.ms"):
    return "--ms", write_set(tmp_path / name, polarised_rows(sources, names)), *GRID


def misfit(path, column="MODEL_DATA", cells=...):
    """Return the rms of the data less a column, over the noise."""
    with tables.table(str(path), ack=False) as main:
        return (main.getcol("DATA") - main.getcol(column))[cells].real.std() / 0.01


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.each_cpu_level
def test_fluxes_rotation_measures_and_maps(is_sparse, command, tmp_path, monkeypatch):
    monkeypatch.setattr(room, "_LEAST_SPARSE_SIDE", 16 if is_sparse else 1000)
    given = *options(tmp_path, galaxy(), CIRCULAR if is_sparse else LINEAR), *BANDS
    run = command("hypersara", *given, "--pol", "IQUV", "--model-column", "MODEL_DATA")
    assert run.summary["converged"]
    for stokes in "IQUV":
        model = cube_of(run.prefix, f"{stokes}-model")
        np.testing.assert_allclose(
            flux_near(model, LOBE, 11), in_bands(galaxy()[1:], stokes), atol=8e-3
        )
        np.testing.assert_allclose(
            flux_near(model, POINT, 6), in_bands(galaxy()[:1], stokes), atol=3e-3
        )
        assert max(e["reduced_chi_square"] for e in run.summary["stokes"][stokes]["bands"]) < 1.15
    table = fits.getdata(f"{run.prefix}-sources.fits")
    point = table[np.hypot(table["Y"] - 1 - POINT[0], table["X"] - 1 - POINT[1]).argmin()]
    assert abs(point["RM"] - 25) < 3 * point["RM_ERR"] < 1.5
    assert point["POL_FRACTION"] == pytest.approx(0.1, rel=0.03)
    np.testing.assert_allclose(point["BAND_V"], in_bands(galaxy()[:1], "V"), rtol=0.05)
    assert misfit(given[1]) < 1.15

    command("polarisation", "--cube", run.prefix, "--output-filename", run.prefix)

    def mapped(name):
        plane = fits.getdata(f"{run.prefix}-polarisation-{name}.fits")[0, 0]
        return np.array([plane[33, 13], plane[18, 30]])

    assert np.all(np.abs(mapped("rm") - [25, -12]) < np.maximum(3 * mapped("rm-error"), 0.3))
    np.testing.assert_allclose(mapped("fraction"), [0.1, 0.4], rtol=0.04)
    np.testing.assert_allclose(mapped("intrinsic-angle"), [20, -30], atol=3)
    frequencies = np.loadtxt(f"{run.prefix}-polarisation-frequencies.txt")
    np.testing.assert_allclose(frequencies, FREQUENCY.reshape(4, -1).mean(axis=1))
    assert len(set(fits.getdata(f"{run.prefix}-polarisation-Q.fits", "BEAMS")["BMAJ"])) == 1
    if not is_sparse:
        command("report", "--run", run.prefix)
        assert "<h2>Vectors" in run.prefix.with_suffix(".html").read_text()


@pytest.mark.parametrize(("measure", "nband"), [(150, 4), (-40, 1), (-600, 4)])
@pytest.mark.each_cpu_level
def test_the_rotation_within_a_band_is_modelled(measure, nband, command, tmp_path):
    given = options(tmp_path, [source(1.0, POINT, 0, 0.5, 10, measure)])
    run = command("hypersara", *given, "--nband", nband, "--pol", "IQU", "--model-column", "OWN")
    again = "--model", run.prefix, "--pol", "IQU", "--interpolate"
    command("predict", *given[:2], *again)
    for column in ("OWN", "MODEL_DATA"):
        assert misfit(given[1], column) < 1.15
    (point,) = fits.getdata(f"{run.prefix}-sources.fits")
    assert point["RM"] == pytest.approx(measure, abs=0.3)
    assert point["POL_FRACTION"] == pytest.approx(0.5, rel=0.01)
    assert max(band["reduced_chi_square"] for band in run.summary["stokes"]["Q"]["bands"]) < 1.5


def without_intensity(*arguments, **keywords):
    spectra, *rest = source(*arguments, **keywords)
    return spectra | {"I": 0 * spectra["I"]}, *rest


LACKING_I = [
    without_intensity(0.2, (38.2, 37.6), 0, 1, 60, 10, 0.5),
    without_intensity(0.1, (9, 9), 4, 1, 10),
]


def assert_fitted(run, sky, pol, tolerance):
    assert not run.err
    for stokes in pol:
        model = cube_of(run.prefix, f"{stokes}-model").sum(axis=(1, 2))
        np.testing.assert_allclose(model, in_bands(sky, stokes), atol=tolerance)
        residual = cube_of(run.prefix, f"{stokes}-residual")
        assert residual.std() < 1.15 * cube_of(run.prefix, "I-residual").std()


@pytest.mark.parametrize(
    ("flux", "measure"), [(0.02, 0), pytest.param(5.0, 70, marks=pytest.mark.slow)]
)
def test_a_point_needs_no_i(flux, measure, command, tmp_path):
    sky = [source(0.3, LOBE, 0, 0.1), without_intensity(flux, POINT, 0, 1, -50, measure, -0.7)]
    run = command("hypersara", *options(tmp_path, sky), *BANDS, "--pol", "IQUV")
    assert_fitted(run, sky, "QUV", 2e-3)
    assert len(fits.getdata(f"{run.prefix}-sources.fits")) == 1


@pytest.mark.parametrize("is_sparse", [False, True])
def test_diffuse_polarisation_needs_no_i(is_sparse, command, tmp_path, monkeypatch):
    monkeypatch.setattr(room, "_LEAST_SPARSE_SIDE", 16 if is_sparse else 1000)
    blobs = [(0.3, (0, 0), 3.2, 10), (0.1, (4, -3), 1.6, 70), (0.1, (-3, -3), 2.0, -40)]
    sky = [without_intensity(f, np.add(LOBE, at), size, 1, a, 8) for f, at, size, a in blobs]
    sky.append(source(0.3, POINT, 0, 0.1))
    run = command("hypersara", *options(tmp_path, sky), *BANDS, "--pol", "IQU")
    assert_fitted(run, sky, "QU", 0.01)


def test_leakage_is_no_sky(command, tmp_path):
    rows = polarised_rows([source(10.0, POINT)], CIRCULAR)
    leaks = 0.02 * np.random.default_rng(0).standard_normal((5, 14, 4)).view(complex)
    first, second = (leaks[rows["SCAN_NUMBER"], rows[f"ANTENNA{n}"]] for n in (1, 2))
    data = rows["DATA"].copy()
    data[..., 1:3] += data[..., :1] * (first + second[:, ::-1].conj())[:, None]
    path = write_set(tmp_path / "a.ms", rows.change(DATA=data))
    run = command("hypersara", "--ms", path, *GRID, "--nband", 2, "--pol", "IQU")
    is_far = np.hypot(*(np.indices((SIZE, SIZE)).T - POINT).T) > 22
    assert not cube_of(run.prefix, "Q-model")[:, is_far].any()


def test_polarisation_varies_across_a_component(command, tmp_path):
    """The component lies at a corner of the squares that wake."""
    sky = [source(1.0, (31.7, 31.8), 2.1)]
    sky += [without_intensity(0.1, (31.7, 31.8 + d), 1.3, d / 1.5, 20) for d in (-1.5, 1.5)]
    run = command("hypersara", *options(tmp_path, sky), *BANDS, "--pol", "IQU")
    assert_fitted(run, sky, "QU", 5e-3)


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_turning_every_angle_turns_the_result(command, tmp_path):
    rows = polarised_rows(galaxy(), CIRCULAR)
    turn = np.exp(2j * np.radians(30))
    cubes = []
    for name, factors in (("a.ms", 1), ("b.ms", [1, turn, turn.conj(), 1])):
        path = write_set(tmp_path / name, rows.change(DATA=rows["DATA"] * factors))
        run = command("hypersara", "--ms", path, *GRID, *BANDS, "--pol", "IQU")
        cubes.append(cube_of(run.prefix, "Q-model") + 1j * cube_of(run.prefix, "U-model"))
    assert snr_db(*(each.astype(complex).view(float) for each in (turn * cubes[0], cubes[1]))) > 50


@pytest.mark.slow
def test_an_unpolarised_sky_is_empty(command, tmp_path):
    sky = [({**spectra, **dict.fromkeys("QUV", 0)}, *rest) for spectra, *rest in galaxy()]
    run = command("hypersara", *options(tmp_path, sky), *BANDS, "--pol", "IQUV")
    for stokes in "QUV":
        assert not cube_of(run.prefix, f"{stokes}-model").any()
    assert np.isnan(fits.getdata(f"{run.prefix}-sources.fits")["RM"]).all()
    assert not run.err
    assert "blank" in command("polarisation", "--cube", run.prefix).err
    command("report", "--run", run.prefix)


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_i_bounds_the_others_unless_the_data_demand_more(command, tmp_path):
    def imaged(fraction):
        sky = [
            source(0.3, LOBE, 3, fraction, 10, 0, 0.5),
            source(0.1, np.add(LOBE, 4), 1.5, fraction, 10, 0, 0.5),
        ]
        given = *options(tmp_path, sky, name=f"{fraction}.ms"), *BANDS, "--cold-start"
        return sky, given, command("hypersara", *given, "--pol", "IQUV")

    *_, run = imaged(0.6)
    total, *others = (cube_of(run.prefix, f"{stokes}-model") for stokes in "IQUV")
    assert np.all(np.linalg.norm(others, axis=0) <= total * 1.0001 + 1e-6 * total.max())
    sky, given, run = imaged(1.6)
    assert_fitted(run, sky, "QUV", 0.02)
    free = command("sara", *given, "--pol", "QU")
    np.testing.assert_allclose(
        cube_of(free.prefix, "Q-model").sum((1, 2)), in_bands(sky, "Q"), 0.05
    )
    assert not list(free.prefix.parent.glob("*-I-*"))


def test_a_source_outside_and_a_band_without_cross_hands(command, tmp_path):
    sky = [*galaxy()[:1], source(1.0, (75.2, -20.4), 0, 0.2, 30, 2)]
    rows = polarised_rows(sky, CIRCULAR)
    rows["FLAG"][:, 4:8, 1] = True
    path = write_set(tmp_path / "a.ms", rows)
    run = command("hypersara", "--ms", path, *GRID, *BANDS, "--pol", "IQU")
    assert "Band 1 has no usable data in Q" in run.err
    assert np.isnan(cube_of(run.prefix, "U-image")[1]).all()
    table = fits.getdata(f"{run.prefix}-sources.fits")
    used = [0, 2, 3]
    found = table[table["OUTSIDE"]][0]["BAND_U"]
    np.testing.assert_allclose(found[used], in_bands(sky[1:], "U")[used], rtol=0.03)
    for band in used:
        assert run.summary["stokes"]["U"]["bands"][band]["reduced_chi_square"] < 1.2
    for more, greatest in (((), 1.5), (("--interpolate",), 1.1)):
        command("predict", "--ms", path, "--model", run.prefix, "--pol", "IQU", *more)
        assert misfit(path, cells=np.s_[:, 8:, 1:3]) < greatest


def test_a_source_outside_turns_within_the_bands(command, tmp_path):
    given = options(tmp_path, [source(0.3, POINT), source(1.0, (75.2, -20.4), 0, 0.2, 30, 100)])
    run = command("hypersara", *given, *BANDS, "--pol", "IQU", "--model-column", "MODEL_DATA")
    assert misfit(given[1]) < 1.05
    assert not run.err


def test_a_flagged_band_edge_does_not_turn_the_angle(command, tmp_path):
    sky = [source(1.0, POINT, 0, 0.3, 10, 20)]
    rows = polarised_rows(sky)
    rows["FLAG"][:, ::4] = True
    path = write_set(tmp_path / "a.ms", rows)
    run = command("hypersara", "--ms", path, *GRID, *BANDS, "--pol", "IQU")
    found = [flux_near(cube_of(run.prefix, f"{stokes}-image"), POINT, 0) for stokes in "QU"]
    turns = (found[0] + 1j * found[1]) / (in_bands(sky, "Q") + 1j * in_bands(sky, "U"))
    # At the unflagged channels' mean frequency, the first band's angle is 2.5 degrees less.
    assert np.abs(np.angle(turns, True) / 2).max() < 0.5


@pytest.mark.slow
def test_stopping_in_any_parameter_changes_no_bit(command, monkeypatch, tmp_path):
    given = (
        "hypersara",
        *options(tmp_path, [*galaxy(), *LACKING_I]),
        "--nband",
        2,
        "--pol",
        "IQUV",
        "--nthreads",
        1,
    )
    looks = count(1)
    stops = set()
    monkeypatch.setattr(Stopper, "is_due", lambda *_: next(looks) in stops)
    whole = command(*given)
    total = next(looks)
    stops |= {total + int(share * total) for share in (0.2, 0.45, 0.6, 0.85)}
    for code in (75, 75, 75, 75, 0):
        resumed = command(*given, "--output-filename", tmp_path / "run", "--resume", code=code)
    for stokes in "IQUV":
        ours, theirs = (cube_of(each.prefix, f"{stokes}-model") for each in (whole, resumed))
        np.testing.assert_array_equal(ours, theirs)
    residuals = [cube_of(each.prefix, "Q-residual") for each in (whole, resumed)]
    assert np.subtract(*residuals).std() < 0.1 * residuals[0].std()


@needs_mpi
@pytest.mark.slow
@pytest.mark.parametrize("more", [(), ("--facet-workers", 1), ("--subcubes", 2)])
def test_ranks_give_the_same(more, command, tmp_path):
    given = "hypersara", *options(tmp_path, [*galaxy(), *LACKING_I]), "--nband", 2, "--pol", "IQUV"
    finish(launch(3, *given, *more, "--output-filename", tmp_path / "run"))
    alone = command(*given, *(more if "--subcubes" in more else ()))
    terms = [
        fits.getdata(f"{e}-sources.fits", "BAND_TERMS") for e in (alone.prefix, tmp_path / "run")
    ]
    for name in ("BAND", "LIMITS"):
        np.testing.assert_allclose(terms[0][name], terms[1][name], rtol=1e-6)
    for stokes in "QUV":
        images = (cube_of(each, f"{stokes}-image") for each in (alone.prefix, tmp_path / "run"))
        assert snr_db(*images) > 45


@needs_wsclean
@pytest.mark.slow
def test_restore_and_compare(command, tmp_path):
    path = simulated_polarised(tmp_path, rotation_measure=10, ntime=8)
    run = command("compare", "--ms", path, *SIMULATED_GRID, "--pol", "IV")
    command("report", "--run", run.prefix)
    assert "V: Model flux" in run.prefix.with_suffix(".html").read_text()
    again = command("restore", "--model", run.prefix, "--pol", "IV")
    assert snr_db(cube_of(run.prefix, "V-image"), cube_of(again.prefix, "V-image")) > 60
    theirs = command("restore", "--model", f"{run.prefix}-wsclean", "--pol", "V", "--common-beam")
    assert fits.getval(f"{theirs.prefix}-MFS-V-image.fits", "CRVAL4") == 4
    command("dirty", "--ms", path, *SIMULATED_GRID, "--output-filename", run.prefix, "--overwrite")
    assert not Path(f"{run.prefix}-cube-V-image.fits").exists()


@pytest.mark.parametrize("parameters", [1, 2])
def test_the_primal_step_is_the_prox_of_its_term(parameters):
    generator = np.random.default_rng(parameters)
    term = PolarisedConstraint(Partition((parameters, 3, 5)), parameters)
    term.bound[...] = generator.uniform(0, 1.5, term.bound.shape)
    term.l1_weight[...] = generator.uniform(0, 2, (3, 5))
    model, gradient, prior = generator.standard_normal((3, parameters, 3, 5), np.float32)
    x = cvxpy.Variable((parameters, 15))
    norms = cvxpy.norm(x, axis=0)
    cost = cvxpy.sum_squares(x - (model - 0.4 * (gradient + prior)).reshape(-1, 15)) / 0.8
    cost += term.l1_weight.ravel() @ norms
    cvxpy.Problem(cvxpy.Minimize(cost), [norms <= term.bound.ravel()]).solve("CLARABEL")
    term.descend(model, 0 * model, gradient, prior, 0.4, 1.0)
    np.testing.assert_allclose(model.reshape(-1, 15), x.value, atol=2e-4)


def test_the_errors_of_rotation_measures_are_their_scatter():
    generator = np.random.default_rng(0)
    squares = (LIGHT_SPEED / FREQUENCY) ** 2

    def templates(measures, _):
        waves = np.exp(2j * np.multiply.outer(measures, squares - squares.mean()))
        return np.concatenate([waves, -1j * waves], axis=-1)

    truth = generator.uniform(-200, 200, 600)
    amplitudes = 4 * np.exp(2j * np.pi * generator.random(600))
    noise = generator.uniform(0.5, 2, (600, 32))
    values = (amplitudes[:, None] * templates(truth, None)).real
    values += noise * generator.standard_normal(values.shape)
    fit = fit_faraday(values, noise**-2, np.ones(values.shape), trials_for(squares, 250), templates)
    assert np.std((fit.rotation_measure - truth) / fit.error) == pytest.approx(1, abs=0.1)
    assert np.abs(fit.amplitude - amplitudes).mean() < 0.4
