"""Compact sources between the pixels, at the image's edge and beyond it."""

import os

import instruments
import numpy as np
import pytest
from astropy.io import fits
from effects import BEAM, gaussian, linear_gains
from observations import CELL, FREQUENCY, write_set
from oracles import ARCSEC, cube_of, snr_db
from sources import (
    BEYOND,
    FIELD,
    GRID,
    SIZE,
    Source,
    assert_found,
    chi_square,
    observed,
    table_of,
)
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.pipeline.stopping import Stopper

THREE = (*GRID, "--nband", 3)


@pytest.fixture
def image(command, tmp_path):
    count = iter(range(100))

    def run(rows, *options, name="hypersara"):
        return command(name, "--ms", write_set(tmp_path / f"{next(count)}.ms", rows), *options)

    return run


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Components of every kind, and a pair of Gaussians that only pixels can hold."""
    lobe = [Source(1.5, 33, 31, 14, 7, 100), Source(0.4, 35, 34, 6, 6)]
    rows = observed([*FIELD, *BEYOND, *lobe, Source(1.0, 61.4, 50.5)])
    return "--ms", write_set(tmp_path_factory.mktemp("crowded") / "a.ms", rows), *THREE


@pytest.mark.each_cpu_level
def test_points_and_gaussians_are_fitted_to_the_noise(image):
    run = image(observed(FIELD), *GRID, "--nband", 6)
    assert run.summary["components"]["inside"] == len(FIELD)
    assert_found(run, FIELD)
    found = table_of(run, FIELD)[0][:3]
    np.testing.assert_allclose(found["INDEX"], [each.index for each in FIELD[:3]], atol=0.02)
    np.testing.assert_allclose(found["MAJOR"] / CELL, [0, 3, 5], atol=0.15)
    np.testing.assert_allclose(found["MINOR"] / CELL, [0, 3, 2.5], atol=0.15)
    assert found["ANGLE"][2] == pytest.approx(30, abs=0.5)
    assert found["MAJOR"][1] == pytest.approx(found["MINOR"][1], rel=1e-4)
    residual = cube_of(run.prefix, "residual")
    assert np.abs(residual).max() < 5 * residual.std()
    assert chi_square(run) < 1.03


def test_a_cold_start_has_no_components(image):
    run = image(observed([*FIELD, *BEYOND]), *THREE, "--cold-start", "--max-cycles", 2)
    assert len(table_of(run)[0]) == 0
    assert cube_of(run.prefix, "model").min() == 0


@pytest.mark.slow
def test_two_thirds_of_the_truths_lie_within_one_error(image):
    generator, size = np.random.default_rng(0), 256
    places = 16 * (1 + np.indices((15, 15)).reshape(2, -1).T) + generator.uniform(-1, 1, (225, 2))
    fluxes = 10 ** generator.uniform(-2.4, -1, len(places))
    widths = generator.choice([0, 0, 1.5, 2.5], len(places))
    sources = [Source(f, *at, w, w) for f, at, w in zip(fluxes, places, widths, strict=True)]
    rows = observed(sources, frequency=FREQUENCY[[1, 5]], size=size, antennas=40, times=20)
    found, frequency = table_of(image(rows, "--nx", size, "--cell-size", CELL), sources)
    deviations = {
        "FLUX": found["FLUX"] - [each.flux_at(frequency) for each in sources],
        "INDEX": found["INDEX"] + 0.7,
        "RA": (found["X"] - 1 - places[:, 1]) * CELL,
        "DEC": (found["Y"] - 1 - places[:, 0]) * CELL,
    }
    for name, deviation in deviations.items():
        assert 0.6 < np.mean(np.abs(deviation) < found[f"{name}_ERR"]) < 0.76, name


@pytest.mark.parametrize("row", [-0.3, 0.2, 0.5, 1.4, 60.5, 62.7, 63.4])
def test_a_bright_source_at_the_edge_leaves_no_residual(row, image):
    sources = [Source(2.0, row, 30.4), FIELD[1]]
    run = image(observed(sources, frequency=FREQUENCY[::2]), *THREE)
    assert_found(run, sources)
    assert run.summary["components"]["outside"] == (not 0 <= row <= SIZE - 1)
    assert chi_square(run) < 1.03


@pytest.mark.each_cpu_level
def test_sources_outside_are_named_and_are_no_calibration_errors(image):
    run = image(observed([*FIELD, *BEYOND]), *THREE)
    assert_found(run, [*FIELD, *BEYOND], flux=0.02)
    assert table_of(run, BEYOND)[0]["NAME"].tolist() == ["outside1", "outside2"]
    assert run.out.count("beyond the image") == len(BEYOND)
    assert run.summary["subcubes"][0]["error_level"] < 1.3
    assert {block["weight_factor"] for block in run.summary["bands"][0]["blocks"]} == {1}
    inside = sum(each.flux_at(FREQUENCY[:2]).mean() for each in FIELD)
    assert run.summary["bands"][0]["flux"] == pytest.approx(inside, rel=0.01)


def test_the_sidelobes_of_extended_emission_are_no_sources(image):
    lobes = [Source(30.0, 30, 28, 12, 7, 60), Source(10.0, 34, 36, 7, 7)]
    run = image(observed(lobes, antennas=9, times=24), *THREE)
    assert run.summary["components"]["outside"] == 0
    assert chi_square(run) < 1.5


def test_calibrate_uses_a_source_outside(image):
    rows = observed([FIELD[1], BEYOND[0]], frequency=FREQUENCY[:2])
    gains = linear_gains(0.05, 0, 20)[0][rows["SCAN_NUMBER"], :, 0]
    first, second = (gains[np.arange(len(gains)), rows[name]] for name in ("ANTENNA1", "ANTENNA2"))
    rows = rows.change(DATA=rows["DATA"] * (first * second.conj())[:, None, None])
    run = image(rows, *GRID, name="calibrate")
    assert_found(run, [FIELD[1], BEYOND[0]], flux=0.03, pixels=0.1)
    assert chi_square(run) < 1.05


def test_a_tight_mask_keeps_the_fit_and_holds_the_model(image, tmp_path):
    rows = observed(FIELD[:2])
    dirty = image(rows, *THREE, name="dirty")
    down, across = np.indices((SIZE, SIZE))
    mask = sum(np.hypot(down - each.row, across - each.column) < 5 for each in FIELD[:2])
    header = fits.getheader(f"{dirty.prefix}-MFS-dirty.fits")
    fits.writeto(tmp_path / "mask.fits", mask[None, None].astype("f4"), header)
    run = image(rows, *THREE, "--mask", tmp_path / "mask.fits")
    assert_found(run, FIELD[:2])
    assert chi_square(run) < 1.03
    model = cube_of(run.prefix, "model")[0]
    assert not model[mask == 0].any()
    flux = sum(each.flux_at(FREQUENCY[:2]).mean() for each in FIELD[:2])
    assert model.sum() == pytest.approx(flux, rel=0.01)


def test_neighbours_under_a_tight_mask_are_components(command, monkeypatch, tmp_path):
    """Each one's surroundings hold only the others' islands. The image is large, with patches."""
    monkeypatch.chdir(tmp_path)
    instrument = instruments.Instrument().write()
    size = 608
    mask = np.zeros((size, size), "f4")
    for row, column in instruments.PLACES + (size - instruments.SIZE) // 2:
        mask[row - 2 : row + 3, column - 2 : column + 3] = 1
    fits.writeto("mask.fits", mask)
    grid = "--nx", size, "--cell-size", CELL, "--nband", 2, "--mask", "mask.fits"
    command("hypersara", *instrument.options, *grid, "--output-filename", "o")
    fluxes = fits.getdata("o-sources.fits", "SOURCES")["FLUX"]
    np.testing.assert_allclose(np.sort(fluxes), np.sort(instruments.FLUXES[:, 0]), rtol=0.01)


def test_the_primary_beam_is_taken_out_of_the_fluxes(image):
    source = Source(1.0, 39.4, 26.3)
    power = gaussian(np.hypot(39.4 - SIZE / 2, 26.3 - SIZE / 2) * CELL * ARCSEC, FREQUENCY[:3])
    rows = observed([source], noise=0.002, frequency=FREQUENCY[:3])
    assert power.max() < 0.8
    assert_found(image(rows.change(DATA=rows["DATA"] * power[:, None]), *THREE, *BEAM), [source])


def test_a_reduced_store_gives_the_same_components(image, command):
    store = image(observed(FIELD), *GRID, "--nband", 6, name="reduce").prefix
    assert_found(command("hypersara", "--ms", f"{store}.reduced"), FIELD, flux=0.02)


def test_sara_lists_each_source_once(image):
    run = image(observed(FIELD[:3]), *THREE, name="sara")
    assert_found(run, FIELD[:3])
    assert np.isfinite(table_of(run, FIELD[:3])[0]["BAND_FLUX"]).all()


@pytest.mark.slow
def test_stopping_changes_no_bit(crowded, command, monkeypatch, tmp_path):
    given = "hypersara", *crowded, "--nthreads", 1
    whole = command(*given)
    assert whole.summary["components"]["outside"] == len(BEYOND)
    given = *given, "--output-filename", tmp_path / "run", "--resume"
    for iterations in (24, 50, 130):
        looks = iter(range(1, 1000))
        monkeypatch.setattr(Stopper, "is_due", lambda *_, n=iterations, at=looks: next(at) == n)
        command(*given, code=75)
    resumed = command(*given)
    for kind in ("model", "slope"):
        np.testing.assert_array_equal(cube_of(whole.prefix, kind), cube_of(resumed.prefix, kind))
    # One run updates the solver's last residual, and the other has to take it anew.
    assert snr_db(cube_of(whole.prefix, "residual"), cube_of(resumed.prefix, "residual")) > 20
    assert table_of(whole)[0].tobytes() == table_of(resumed)[0].tobytes()


@needs_mpi
@pytest.mark.parametrize("ranks", [2, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_ranks_agree(ranks, crowded, command, tmp_path):
    alone = command("hypersara", *crowded)
    finish(launch(ranks, "hypersara", *crowded, "--output-filename", tmp_path / "run"))
    assert snr_db(cube_of(alone.prefix, "model"), cube_of(tmp_path / "run", "model")) > 60


@pytest.mark.slow
@pytest.mark.parametrize("level", ["1", "3"])
def test_cpu_levels_agree(level, crowded, command, tmp_path):
    own = command("hypersara", *crowded)
    level = min(level, os.environ.get("DUCC0_MAX_PSABI_LEVEL", "4"))
    given = "hypersara", *crowded, "--output-filename", tmp_path / "run"
    finish(launch(0, *given, env={"DUCC0_MAX_PSABI_LEVEL": level}))
    assert snr_db(cube_of(own.prefix, "model"), cube_of(tmp_path / "run", "model")) > 60
