"""Writing a model's visibilities into the Measurement Sets."""

import os
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from conftest import needs_wsclean
from gains import GRID as SIMULATED_GRID
from gains import simulated_set
from observations import CELL, FREQUENCY, GRID, Fields, moved, observe, sky, spectrum, write_set
from oracles import cube_of, snr_db
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.core.geometry import ARCSEC, Bands, ImageGrid, PhaseCentre
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.fits_writer import CubeFile
from pfb_faceted.io.ms import column_writer, measurement_set


def write_model(path, frequency=FREQUENCY, factors=spectrum):
    bands = Bands.from_channels(frequency, np.gradient(frequency), len(frequency))
    grid = ImageGrid(48, 48, CELL * ARCSEC)
    coordinates = ImageCoordinates(grid, PhaseCentre(1.0, 0.6), None, 0.0)
    cube = CubeFile(path, coordinates, bands, "Jy/pixel")
    cube.create()
    for band, factor in enumerate(factors(frequency)):
        cube.write(band, factor * sky())
    cube.finish()
    return path


@pytest.fixture
def model(tmp_path):
    return write_model(tmp_path / "model.fits")


@pytest.fixture(scope="module")
def exact():
    return observe(noise=1e-12)


def cells(path, column="MODEL_DATA", description=1):
    with (
        tables.table(str(path), ack=False) as table,
        table.query(f"DATA_DESC_ID=={description}") as rows,
    ):
        return rows.getcol(column)


def test_ragged_descending_and_flagged_rows_are_all_predicted(exact, model, command, tmp_path):
    first = exact.take(channels=slice(2))
    second = exact.take(channels=slice(5, 1, -1))
    parallel_hands = second["DATA"]
    four = np.concatenate([parallel_hands, 0 * parallel_hands], axis=2)
    second = second.change(
        DATA=four, FLAG=four != 0, WEIGHT=np.ones((len(four), 4)), FLAG_ROW=np.ones(len(four), bool)
    )
    second.correlations = ("XX", "YY", "XY", "YX")
    path = write_set(tmp_path / "a.ms", first, second)
    command("predict", "--ms", path, "--model", model, "--model-column", "select")
    for description, rows in enumerate((first, second), 1):
        assert np.abs(cells(path, "select", description) - rows["DATA"]).max() < 1e-5


def test_cells_outside_the_selection_keep_their_values(exact, model, command, tmp_path):
    path = write_set(tmp_path / "a.ms", exact.change(MODEL_DATA=0 * exact["DATA"] + 7))
    command(
        "predict",
        "--ms",
        path,
        "--model",
        model,
        "--scans",
        "2~3",
        "--freq-range",
        "1.05GHz",
        "1.35GHz",
    )
    wanted = 0 * exact["DATA"] + 7
    rows = np.isin(exact["SCAN_NUMBER"], (2, 3))
    wanted[rows, 1:4] = exact["DATA"][rows, 1:4]
    assert np.abs(cells(path) - wanted).max() < 1e-5


def test_a_model_about_another_centre_is_rephased(exact, model, command, tmp_path):
    rows = moved(exact, (1.0, 0.6), (1.0002, 0.6001))
    path = write_set(tmp_path / "a.ms", rows, fields=Fields(centres=[(1.0002, 0.6001)]))
    command("predict", "--ms", path, "--model", model)
    assert np.abs(cells(path) - rows["DATA"]).max() < 1e-5


def test_the_spectrum_is_steps_or_a_line(exact, command, tmp_path):
    path = write_set(tmp_path / "a.ms", exact)
    model = write_model(tmp_path / "model.fits", np.array([1.1e9, 1.4e9]), lambda f: f / 1e9)
    flat = exact["DATA"] / spectrum(FREQUENCY)[:, None]
    command("predict", "--ms", path, "--model", model, "--interpolate")
    assert np.abs(cells(path) - flat * FREQUENCY[:, None] / 1e9).max() < 1e-5
    fits.writeto(model, *fits.getdata(model, header=True), overwrite=True)
    command("predict", "--ms", path, "--model", model)
    assert np.abs(cells(path) - flat * np.repeat([1.1, 1.4], 3)[:, None]).max() < 1e-5


@pytest.mark.parametrize(("mode", "factor"), [("add", 2), ("subtract", 0)])
def test_adding_and_subtracting(mode, factor, exact, model, command, tmp_path):
    path = write_set(tmp_path / "a.ms", exact)
    command("predict", "--ms", path, "--model", model, "--mode", mode, "--data-column", "DATA")
    assert np.abs(cells(path) - factor * exact["DATA"]).max() < 1e-5


def test_observed_data_are_replaced_only_when_told(exact, model, refusal, tmp_path):
    line = "predict", "--ms", write_set(tmp_path / "a.ms", exact), "--model", model
    assert "--overwrite" in refusal(*line, "--model-column", "DATA")
    assert "does not hold visibilities" in refusal(*line, "--model-column", "FLAG")
    assert "letters, digits" in refusal(*line, "--model-column", "A) OR (B")
    assert "exists; check the path" in refusal(*line[:-1], tmp_path / "nothing")


@pytest.mark.parametrize("written", [0.0, 0.5, 1.0])
def test_an_interrupted_subtraction_is_rerun_without_subtracting_twice(
    written, exact, model, command, tmp_path, monkeypatch
):
    path = write_set(tmp_path / "a.ms", exact.change(DATA=3 * exact["DATA"]))
    line = (
        "predict",
        "--ms",
        path,
        "--model-column",
        "DATA",
        "--overwrite",
        "--model",
        model,
        "--mode",
    )
    monkeypatch.setattr(measurement_set, "CHUNK_BYTES", 100_000)
    write = column_writer.ColumnWriter.write
    calls = []

    def failing(self, rows, values):
        calls.append(rows)
        count = int(written * len(rows)) if len(calls) == 3 else len(rows)
        if count:
            write(self, rows[:count], values[:count])
        if len(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(column_writer.ColumnWriter, "write", failing)
    command(*line, "subtract", code=130)
    assert "--mode subtract" in command(*line, "add", code=2).err
    assert "half changed" in command("dirty", "--ms", path, *GRID, code=2).err
    for _ in range(2):
        assert "not made twice" in command(*line, "subtract").err
        assert np.abs(cells(path, "DATA") - 2 * exact["DATA"]).max() < 1e-5
    command(*line, "add")
    assert np.abs(cells(path, "DATA") - 3 * exact["DATA"]).max() < 1e-5


@pytest.mark.parametrize(
    ("options", "task"),
    [
        (
            "--mode add",
            "(2392848762, 1, False, None, Selection(fields=(), windows=(), scans=(), "
            "freq_range=None, uv_range=None, data_column='MODEL_DATA', centre=None, "
            "gain_tables=(), has_beam=False), 33554432)",
        ),
        (
            "--mode subtract --interpolate --fields 0 --spws 0~3 --scans 2"
            " --freq-range 1.05GHz 1.35GHz",
            "(2392848762, -1, True, None, Selection(fields=('0',), windows=(0, 1, 2, 3), "
            "scans=(2,), freq_range=(1050000000.0, 1350000000.0), uv_range=None, "
            "data_column='MODEL_DATA', centre=None, gain_tables=(), has_beam=False), 33554432)",
        ),
    ],
    ids=["defaults", "selection"],
)
def test_the_journal_names_its_task_as_stored_journals_do(options, task, exact, command, tmp_path):
    """The texts are those of commit dd968c7. Their first number is the model's checksum."""
    header = fits.Header()
    header.update(CTYPE1="RA---SIN", CRPIX1=9, CRVAL1=57.3, CDELT1=-1e-3)
    header.update(CTYPE2="DEC--SIN", CRPIX2=8, CRVAL2=34.4, CDELT2=1e-3)
    header.update(CTYPE3="FREQ", CRPIX3=1, CRVAL3=1.1e9, CDELT3=3e8)
    model = tmp_path / "model.fits"
    fits.writeto(model, np.ones((2, 15, 16), np.float32), header)
    path = write_set(tmp_path / "a.ms", exact.change(MODEL_DATA=exact["DATA"]))
    command("predict", "--ms", path, "--model", model, *options.split())
    with np.load(path / "pfb-faceted-MODEL_DATA.npz") as journal:
        assert str(journal["task"]) == task


def test_the_data_less_the_model_column_give_the_residual(command, tmp_path):
    data = "--ms", write_set(tmp_path / "a.ms", observe()), *GRID, "--nband", 3
    run = command("hypersara", *data, "--model-column", "MODEL_DATA", "--trust-weights")
    left = command("dirty", *data, "--data-column", "DATA-MODEL_DATA")
    assert snr_db(cube_of(run.prefix, "residual"), cube_of(left.prefix, "dirty")) > 45


@needs_mpi
@pytest.mark.slow
def test_ranks_share_the_sets(exact, model, tmp_path):
    parts = [exact.take(slice(first, None, 2)) for first in (0, 1)]
    paths = [write_set(tmp_path / f"{n}.ms", rows) for n, rows in enumerate(parts)]
    finish(launch(3, "predict", "--ms", paths[0], "--ms", paths[1], "--model", model))
    for path, rows in zip(paths, parts, strict=True):
        assert np.abs(cells(path) - rows["DATA"]).max() < 1e-5


@needs_wsclean
@pytest.mark.parametrize("author", ["ours", "wsclean"])
def test_wsclean_predicts_the_same_on_a_wide_field(author, command, tmp_path):
    path = simulated_set(tmp_path, array="vla-d", freq_range=(6e7, 8e7), cell_size=280, dec=-10)

    def wsclean(line):
        exactly = (
            "-use-wgridder -wgridder-accuracy 1e-6 -no-small-inversion -reorder -channels-out 2"
        )
        words = ["wsclean", *f"{exactly} {line}".split(), "-name", tmp_path / "run", path]
        subprocess.run(
            words, check=True, capture_output=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        )

    if author == "ours":
        command(
            "hypersara",
            "--ms",
            path,
            *SIMULATED_GRID,
            "--cell-size",
            280,
            "--max-cycles",
            2,
            "--output-filename",
            tmp_path / "run",
        )
    else:
        wsclean("-size 64 64 -scale 280asec -niter 300 -join-channels -no-update-model-required")
    wsclean("-predict")
    # WSClean knows only the pixels, and our prefix would add the spectra within the bands.
    model = tmp_path / ("run-cube-model.fits" if author == "ours" else "run")
    command("predict", "--ms", path, "--model", model, "--model-column", "OURS")
    theirs, ours = (cells(path, column, 0) for column in ("MODEL_DATA", "OURS"))
    assert np.abs(ours - theirs).max() < 1e-4 * np.abs(theirs).max()
