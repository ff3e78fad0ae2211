"""Wrong weights, outliers, calibration errors, bright sources and empty skies."""

import os
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from conftest import CASES, needs_shared, needs_wsclean
from observations import GRID, SIZE, observe, spectrum, with_points, write_set
from oracles import cube_of
from scipy import ndimage
from tiny_problems import parts_of
from uneven_noise import BAND, EXTENDED, LEVELS, score, uneven_rows

from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver


@pytest.fixture
def image(command, tmp_path):
    count = iter(range(100))

    def run(rows, *options):
        path = write_set(tmp_path / f"{next(count)}.ms", rows)
        return command("hypersara", "--ms", path, *GRID, *options)

    return run


def test_each_blocks_noise_is_learned(image):
    rows = uneven_rows(times=96)
    wrong = rows.change(WEIGHT=np.ones_like(rows["WEIGHT"]))
    true, learned, trusted = image(rows), image(wrong), image(wrong, "--trust-weights")
    blocks = learned.summary["bands"][0]["blocks"]
    assert [block["scan"] for block in blocks] == [1, 2, 3, 4]
    assert [block["noise"] for block in blocks] == pytest.approx(LEVELS / 2**0.5, rel=0.05)
    assert score(learned) > score(true) - 1 > score(trusted) + 3
    rms = [run.summary["bands"][0]["residual_rms"] for run in (learned, true)]
    assert rms[0] == pytest.approx(rms[1], rel=0.12)
    assert [block["weight_factor"] for block in true.summary["bands"][0]["blocks"]] == [1] * 4


@pytest.mark.parametrize("fault", ["spikes", "one integration", "dead antenna"])
def test_outliers_are_weighed_down(fault, image):
    rows, generator = observe(EXTENDED, frequency=BAND, times=48), np.random.default_rng(1)
    # After spikes or a dead antenna, the two Gaussians that overlap stay in the diffuse cube.
    clean = score(image(rows, *["--cold-start"] * (fault != "one integration")))
    if fault == "spikes":
        hit = generator.choice(len(rows["UVW"]), 30, replace=False)
        rows["DATA"][hit] += 10 ** generator.uniform(-0.5, 12, (30, 1, 1))
    elif fault == "one integration":
        rows["DATA"][66:132] += 3
    else:
        rows["DATA"][(rows["ANTENNA1"] == 7) | (rows["ANTENNA2"] == 7)] *= -0.5
    assert score(image(rows)) > clean - 6 > score(image(rows, "--trust-weights")) + 6


def test_calibration_errors_do_not_fill_the_field(image):
    rows = observe(EXTENDED, frequency=BAND, noise=0.003)
    gains = 1 + 0.03 * np.random.default_rng(0).standard_normal((5, 12, 2)).view(complex)[..., 0]
    first, second = (gains[rows["SCAN_NUMBER"], rows[name]] for name in ("ANTENNA1", "ANTENNA2"))
    run = image(rows.change(DATA=rows["DATA"] * (first * second.conj())[:, None, None]))
    model = cube_of(run.prefix, "model")[0]
    assert run.summary["subcubes"][0]["error_level"] > 2
    assert model[~ndimage.binary_dilation(EXTENDED > 0, iterations=2)].sum() < 0.01 * model.sum()
    assert model.sum() == pytest.approx(spectrum(BAND)[0] * EXTENDED.sum(), rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_gives_an_almost_empty_model(seed, image):
    run = image(observe(np.zeros((SIZE, SIZE)), seed=seed), "--nband", 1 + seed, "--nx", 96)
    model, noise = cube_of(run.prefix, "model"), run.summary["subcubes"][0]["noise"]
    assert np.mean(model > 0) < 0.01
    assert np.all(model.sum(axis=(1, 2)) < noise)
    assert run.summary["converged"]
    assert run.summary["components"]["inside"] + run.summary["components"]["outside"] == 0
    assert not run.err


def test_regularisation_moves_the_balance(image):
    rows = observe(EXTENDED, frequency=BAND, noise=0.1)
    runs = [image(rows, "--regularisation", factor, "--cold-start") for factor in (0.2, 1, 5)]
    assert np.all(np.diff([run.summary["bands"][0]["reduced_chi_square"] for run in runs]) > 0)
    assert np.all(np.diff([np.count_nonzero(cube_of(run.prefix, "model")) for run in runs]) < 0)


@pytest.mark.parametrize(
    "points",
    [
        [(100, 12, 14)],
        [(100, 12.4, 14.3)],
        [(10, 26.3, 20.8)],
        [(10, 12.5, 14.5), (3, 35.2, 30.5), (5, 16.7, 33.1)],
    ],
)
@pytest.mark.each_cpu_level
def test_bright_points_between_pixels_and_on_faint_emission(points, image):
    """The noise of the image is 0.2 mJy, so the dynamic range is 50,000 or more."""
    rows = observe(EXTENDED, frequency=BAND)
    alone, run = image(rows), image(with_points(rows, points))
    (band,), (reference,) = run.summary["bands"], alone.summary["bands"]
    assert band["reduced_chi_square"] < 1.05
    assert band["residual_rms"] < 1.3 * reference["residual_rms"]
    extra = spectrum(BAND)[0] * sum(flux for flux, *_ in points)
    assert band["flux"] - reference["flux"] == pytest.approx(extra, abs=0.01)


@pytest.mark.parametrize("offset", [0, 0.3])
def test_two_points_at_seven_tenths_of_a_beam_are_separated(offset, image):
    rows = observe(np.zeros((SIZE, SIZE)), frequency=BAND)
    gap = 0.7 * image(rows).summary["beam"]["minor_arcsec"] / GRID[3]
    places = 20 + offset + np.array([0, gap / 2, gap])
    run = image(with_points(rows, [(1, 24 + offset, places[0]), (1, 24 + offset, places[2])]))
    # Summed down the columns, and interpolated as the band-limited image that it is.
    profile = np.sinc(places[:, None] - np.arange(SIZE)) @ cube_of(run.prefix, "model")[0].sum(0)
    assert profile[1] < 0.5 * min(profile[0], profile[2])
    assert profile[0] == pytest.approx(profile[2], rel=0.15)


@pytest.mark.parametrize("growth", [1.2, np.nan])
def test_divergence_keeps_the_best_iterate(growth, image, monkeypatch):
    advance = MajorCycleSolver.advance

    def unstable(solver):
        advance(solver)
        if solver.state.cycles >= 5 and not solver.state.finished:
            parts_of(solver).loop.model *= growth

    monkeypatch.setattr(MajorCycleSolver, "advance", unstable)
    run = image(observe(EXTENDED, frequency=BAND), "--cold-start")
    assert (run.summary["diverged"], run.summary["converged"]) == (True, False)
    assert "diverged" in run.err
    assert score(run) > 30


@needs_shared
@needs_wsclean
@pytest.mark.parametrize(("name", "flux"), [("meerkat_j1939", 14.9), ("vla_ngc5921_twocol", 2.485)])
@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_the_calibrators_have_their_fluxes(name, flux, command, public_set):
    path, options = public_set(name)
    run = command("hypersara", *options)
    model = fits.getdata(f"{run.prefix}-model.fits")[0, 0]
    # The VLA field has three more peaks of 10 mJy, which WSClean finds too.
    own = model[tuple(slice(size // 2 - 10, size // 2 + 11) for size in model.shape)].sum()
    assert own == pytest.approx(flux, rel=0.01)
    case = CASES[name]
    line = (
        f"wsclean -j 1 -size {case['size']} {case['size']} -scale {case['cell_arcsec']}asec -field"
        f" {case['field']} -weight briggs 0 -multiscale -niter 10000 -mgain 0.8 -auto-mask 3"
        " -auto-threshold 1 -name clean"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([*line.split(), path], cwd=path.parent, env=environment, check=True)
    theirs = float(fits.getdata(path.with_name("clean-model.fits")).sum())
    assert model.sum() == pytest.approx(flux, abs=max(0.01 * flux, abs(theirs - flux)))
