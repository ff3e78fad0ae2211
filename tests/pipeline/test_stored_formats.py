"""What each released format version wrote must still open."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from oracles import cube_of, snr_db
from scipy import ndimage

from pfb_faceted.solvers.noise.antenna_errors import CountedErrors

STORED = Path(__file__).parents[1] / "stored"
DATA = ("--ms", "tiny.ms", "--nx", 16, "--cell-size", 12, "--nband", 2, "--nthreads", 1)
# The sample has NAME.checkpoint from part-way through each, and NAME-whole from the end.
RUNS = {
    "fast": ("hypersara", *DATA),
    "pdfb": ("sara", *DATA, "--solver", "pdfb", "--iterations", 40, "--reweights", 1),
    "muffin": ("muffin", *DATA, "--iterations", 60),
    "calibrate": ("calibrate", *DATA, "--dde-degree", 1),
}


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack("format-1")


def unpack(name):
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(filter="data")


@pytest.mark.parametrize("name", ["pdfb", "muffin"])
@pytest.mark.each_cpu_level
def test_a_checkpoint_resumes(name, command):
    assert command(*RUNS[name], "--output-filename", name, "--resume").summary["resumed"]
    assert snr_db(cube_of(f"{name}-whole", "model"), cube_of(name, "model")) > 30


@pytest.mark.each_cpu_level
def test_a_checkpoint_of_the_fast_solver_resumes(command, monkeypatch):
    """Its writer went on to refit single pixels, so the models agree at the beam's resolution."""
    # It also took the data's errors of the gains for thermal noise.
    monkeypatch.setattr(CountedErrors, "learn", lambda *_: False)
    summary = command(*RUNS["fast"], "--output-filename", "fast", "--resume").summary
    assert summary["resumed"]
    # The misfit that commit dd968c7 reaches at the end of the interrupted cycle.
    assert summary["subcubes"][0]["history"][5] == pytest.approx([120, 1.1352], rel=5e-3)
    models = (cube_of(name, "model") for name in ("fast-whole", "fast"))
    assert snr_db(*(ndimage.gaussian_filter(each, 1.5, axes=(1, 2)) for each in models)) > 30


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_a_checkpoint_of_calibrate_resumes(command):
    """Each later round discards the image, so only the next misfit shows that it was read."""
    done = len(json.loads(Path("calibrate.checkpoint/0000.json").read_text())["place"]["history"])
    whole = json.loads(Path("calibrate-whole-summary.json").read_text())
    run = command(*RUNS["calibrate"], "--output-filename", "calibrate", "--resume")
    ours, theirs = (np.array(each["subcubes"][0]["history"]) for each in (run.summary, whole))
    assert run.summary["resumed"]
    np.testing.assert_allclose(ours[: done + 1], theirs[: done + 1], rtol=5e-3)
    assert ours[-1, 1] < 1.1 * theirs[-1, 1]


@pytest.mark.each_cpu_level
def test_a_checkpoint_resumes_with_its_sources(command):
    """It has a point between the pixels, without which the next misfit would be thousands."""
    unpack("format-1-points")
    done = len(json.loads(Path("points.checkpoint/0000.json").read_text())["place"]["history"])
    whole = json.loads(Path("points-whole-summary.json").read_text())
    given = "--ms", "points.ms", "--nx", 32, "--cell-size", 4, "--nband", 2, "--nthreads", 1
    run = command("hypersara", *given, "--output-filename", "points", "--resume")
    ours, theirs = (np.array(each["subcubes"][0]["history"]) for each in (run.summary, whole))
    assert run.summary["resumed"]
    np.testing.assert_allclose(ours[: done + 1], theirs[: done + 1], rtol=0.01)
    # The second is a wide Gaussian, which its writer held as pixels.
    assert run.summary["components"]["inside"] == 2
    models = (cube_of(name, "model") for name in ("points-whole", "points"))
    assert snr_db(*(ndimage.gaussian_filter(each, 1.5, axes=(1, 2)) for each in models)) > 40


@pytest.mark.parametrize(("sample", "name"), [("format-2", "points"), ("format-3", "patches")])
def test_a_format_that_was_never_released_is_refused(sample, name, refusal):
    unpack(sample)
    given = "--ms", f"{name}.ms", "--output-filename", name, "--resume"
    assert "no release wrote" in refusal("hypersara", *given)


@pytest.mark.each_cpu_level
def test_a_checkpoint_of_a_line_cube_resumes(command):
    """It has the finished continuum and tuning, and was stopped within the solve of the line."""
    unpack("format-4")
    given = "--ms", "line.ms", "--nx", 48, "--cell-size", 4, "--channels-per-band", 1
    run = command("muffin", *given, "--nthreads", 1, "--output-filename", "line", "--resume")
    whole = json.loads(Path("line-whole-summary.json").read_text())
    assert run.summary["resumed"]
    assert run.summary["muffin"]["tuning"] == whole["muffin"]["tuning"]
    assert run.summary["signed"]
    models = (cube_of(name, "line-model") for name in ("line-whole", "line"))
    assert snr_db(*(ndimage.gaussian_filter(each, 1.5, axes=(1, 2)) for each in models)) > 30


@pytest.mark.each_cpu_level
def test_a_polarised_checkpoint_resumes(command):
    """It has the finished I, and was stopped within the solve of Q and U."""
    unpack("format-4-polarised")
    given = "--ms", "pol.ms", "--nx", 48, "--cell-size", 4, "--nband", 2, "--pol", "IQU"
    assert command("hypersara", *given, "--output-filename", "pol", "--resume").summary["resumed"]
    for stokes in "IQU":
        models = (cube_of(name, f"{stokes}-model") for name in ("pol-whole", "pol"))
        assert snr_db(*(ndimage.gaussian_filter(each, 1.5, axes=(1, 2)) for each in models)) > 30


def test_a_runs_band_terms_are_predicted(command):
    """Its source has a rotation measure of 150 rad/m², and 0.01 Jy of noise."""
    unpack("band-terms-1")
    command("predict", "--ms", "turning.ms", "--model", "turning", "--pol", "IQU", "--interpolate")
    with tables.table("turning.ms", ack=False) as table:
        left = table.getcol("DATA") - table.getcol("MODEL_DATA")
    assert left.real.std() < 1.1 * 0.01


def test_a_runs_fitted_sky_is_predicted(command):
    """It has a turning source at the image's edge, under a tight mask, and one outside."""
    unpack("band-terms-2")
    command("predict", "--ms", "edge.ms", "--model", "edge", "--pol", "IQU")
    with tables.table("edge.ms", ack=False) as table:
        left = table.getcol("DATA") - table.getcol("MODEL_DATA")
    assert left.real.std() < 1.1 * 0.01


def test_a_runs_source_outside_is_predicted(command):
    unpack("format-2")
    command("predict", "--ms", "points.ms", "--model", "points-whole", "--interpolate")
    with tables.table("points.ms", ack=False) as table:
        left = table.getcol("DATA") - table.getcol("MODEL_DATA")
    assert left.real.std() < 1.1 * 0.02


@pytest.mark.each_cpu_level
def test_the_reduced_store_and_the_gains_give_their_images(command):
    for name, given in (
        ("reduced", ("--ms", "tiny.reduced")),
        ("corrected", (*DATA, "--dde-table", "calibrate-whole.dde")),
    ):
        assert (
            snr_db(cube_of(name, "dirty"), cube_of(command("dirty", *given).prefix, "dirty")) > 80
        )


def test_the_journal_is_heeded(command):
    with tables.table("tiny.ms", ack=False) as table:
        before = table.getcol("MODEL_DATA")
    given = "--ms", "tiny.ms", "--model", "fast-whole", "--mode", "add"
    assert "not made twice" in command("predict", *given).err
    with tables.table("tiny.ms", ack=False) as table:
        np.testing.assert_array_equal(table.getcol("MODEL_DATA"), before)


def test_the_note_of_an_unfinished_column_is_heeded(command):
    unpack("unfinished-1")
    reading = "dirty", *DATA, "--data-column", "MODEL_DATA"
    assert "--model fast-whole`" in command(*reading, code=2).err
    command("predict", "--ms", "tiny.ms", "--model", "fast-whole")
    command(*reading)


def test_a_summary_and_its_images_are_reported(command):
    command("report", "--run", "calibrate-whole")
    assert "Amplitude" in Path("calibrate-whole.html").read_text()
