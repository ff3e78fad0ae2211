"""What `predict`, `reduce` and polarised imaging make of --dde-table."""

from pathlib import Path

import numpy as np
import pytest
import zarr
from casacore import tables
from effects import BEAM
from instruments import FLUXES, NOISE, PLACES, Instrument, error_of
from oracles import cube_of


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_store_holds_data_that_constant_gains_have_corrected(command):
    instrument = Instrument("constant").write()
    grid = *instrument.grid, "--nband", 2
    command("reduce", *instrument.options, *grid, "--output-filename", "r")
    ends = [instrument.columns[f"ANTENNA{n}"] for n in (1, 2)]
    first, second = (
        np.stack([instrument.jones(e, at, np.zeros(2))[:, 0, :1] for at in range(4)], 1)
        for e in ends
    )
    with tables.table("a.ms", readonly=False, ack=False) as table:
        table.putcol("DATA", table.getcol("DATA") / (first * second.conj()))
        table.putcol("WEIGHT_SPECTRUM", table.getcol("WEIGHT")[:, None] * abs(first * second) ** 2)
    command("reduce", "--ms", "a.ms", *grid, "--output-filename", "plain")
    runs = [command("dirty", "--ms", f"{name}.reduced") for name in ("r", "plain")]
    np.testing.assert_allclose(*(cube_of(run.prefix, "dirty") for run in runs), atol=1e-4)


def test_what_cannot_be_right_is_refused(refusal):
    instrument = Instrument("matrix facets").write()
    assert "vary with direction" in refusal("reduce", *instrument.options, *instrument.grid)
    assert "leave out --pol" in refusal(
        "dirty", *instrument.options, *instrument.grid, "--pol", "QU"
    )


@pytest.mark.slow
def test_polarised_fluxes_are_true_under_gains_and_a_beam(command):
    instrument = Instrument("polynomial", beam=True).write()
    run = command("hypersara", *instrument.options, *instrument.grid, "--nband", 4, "--pol", "IQUV")
    for stokes, wanted in zip("IQUV", FLUXES.T, strict=True):
        model = cube_of(run.prefix, f"{stokes}-model").mean(axis=0)
        fluxes = [model[row - 4 : row + 5, column - 4 : column + 5].sum() for row, column in PLACES]
        assert fluxes == pytest.approx(wanted, abs=0.015)


def test_a_missing_gain_is_one_and_other_gains_are_another_change(command, refusal):
    instrument = Instrument("polynomial").write()
    given = "predict", *instrument.options, "--model", "sky.txt"
    gains = zarr.open_group("dde")["set0/gains"]
    command(*given)
    first = instrument.rows()["DATA"]
    command(*given, "--mode", "add")
    assert "not made twice" in command(*given, "--mode", "add").err
    gains[:, :, 3] = np.nan
    instrument.errors[:, :, 3] = 0
    assert f"{7 * 8 * 4} unflagged visibilities" in command(*given, "--mode", "add").err
    assert error_of("MODEL_DATA", 2 * first + instrument.rows()["DATA"]) < 1e-4
    gains[...] = np.nan
    assert "has no gains for the selected data" in refusal(*given)


def test_a_runs_sources_outside_have_the_gain_that_they_were_fitted_under(command):
    instrument = Instrument("polynomial").write()
    reference = np.array([1, 0.3, -0.2])
    zarr.open_group("dde").attrs["reference"] = reference.tolist()
    Path("sky.txt").write_text(Path("sky.txt").read_text().replace("\ns", "\noutside"))
    command("predict", *instrument.options, "--model", "sky.txt")
    jones = instrument.jones
    instrument.jones = lambda antennas, channel, _: jones(antennas, channel, 100 * reference[1:])
    assert error_of("MODEL_DATA", instrument.rows()["DATA"]) < 1e-4


@pytest.mark.slow
def test_calibrated_polarisation_is_predicted_to_the_noise(command):
    instrument = Instrument("constant", beam=True).write()
    data = "--ms", "a.ms", *BEAM, "--pol", "IQUV"
    command("calibrate", *data, *instrument.grid, "--nband", 4, "--output-filename", "o")
    command("predict", *data, "--model", "o", "--dde-table", "o.dde")
    with tables.table("a.ms", ack=False) as table:
        left = table.getcol("DATA") - table.getcol("MODEL_DATA")
    assert np.mean(np.abs(left) ** 2) / (2 * NOISE**2) < 1.1


def test_one_correlation_has_its_own_feeds_gains(command):
    instrument = Instrument("matrix facets").write()
    command("predict", *instrument.options, "--model", "sky.fits", "--correlation", "LL")
    assert error_of("MODEL_DATA", instrument.rows("I")["DATA"] * [0, 0, 0, 1]) < 1e-4
