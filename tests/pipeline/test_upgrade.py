"""A released checkpoint goes on, or else gives all that it has to a new solve."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from oracles import cube_of, snr_db
from scipy import ndimage
from test_stored_formats import DATA, RUNS, unpack
from thread_ranks import finish, launch, needs_mpi

FINE = ("--cell-size", 4, "--nthreads", 1)
MOSAIC = ("--fields", "0~1", "--beam", "gaussian:625.0", "--phase-centre", 57.29577951, 34.37746771)
# The samples that each needs, and its command line.
SOLVES = {
    "masked": ("format-4-solves", ("calibrate", *DATA, "--mask", "tiny-mask.fits")),
    "sparse": (
        "format-4-solves format-3",
        ("hypersara", "--ms", "patches.ms", "--nx", 160, "--nband", 1, *FINE),
    ),
    "mosaic": (
        "format-4-solves",
        ("hypersara", "--ms", "mosaic.ms", "--nx", 48, "--nband", 1, *FINE, *MOSAIC),
    ),
    "bands": ("format-4-solves format-4", ("muffin", "--ms", "line.ms", "--nx", 48, *FINE)),
    "gains5": ("format-5", ("calibrate", *DATA, "--max-cycles", 4)),
    "cube5": ("format-5", ("muffin", *DATA, "--whole-cube", "--iterations", 60)),
}
BRIEFLY = ("--time-limit", "0.001s")


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack("format-1")


def resuming(name):
    samples, words = SOLVES[name]
    for sample in samples.split():
        unpack(sample)
    return *words, "--output-filename", name, "--resume"


def likeness(name, kind="model"):
    models = (cube_of(prefix, kind) for prefix in (f"{name}-whole", name))
    return snr_db(*(ndimage.gaussian_filter(each, 1.5, axes=(1, 2)) for each in models))


def drop_a_row(path):
    """Today's reader leaves out exact zeros, which the writer of format 1 kept."""
    with tables.table(path, readonly=False, ack=False) as table:
        table.putcell("DATA", 5, 0 * table.getcell("DATA", 5))


def manifest(name, solve):
    return json.loads(Path(f"{name}.checkpoint/{solve}.json").read_text())


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("name", [pytest.param("masked", marks=pytest.mark.slow), *[*SOLVES][1:]])
@pytest.mark.each_cpu_level
def test_a_solve_goes_on_with_its_own_command_line_after_a_further_stop(name, command):
    given = resuming(name)
    assert "new solve" not in command(*given, *BRIEFLY, code=75).err
    assert command(*given).summary["resumed"]
    assert likeness(name) > 30
    assert not list(Path().glob(f"{name}.checkpoint*"))


def test_other_data_start_from_the_stored_points_and_keep_the_files(command):
    unpack("format-1-points")
    drop_a_row("points.ms")
    before = contents("points.checkpoint")
    given = "hypersara", "--ms", "points.ms", "--nx", 32, "--nband", 2, *FINE
    given += "--output-filename", "points", "--resume"
    assert "starts a new solve" in command(*given, *BRIEFLY, code=75).err
    assert manifest("points", "I.0")["state"]["iterations"] == 1
    command(*given)
    assert likeness("points") > 35
    (kept,) = Path().glob("points.checkpoint*")
    assert kept.name != "points.checkpoint"
    assert contents(kept) == before


def test_other_data_start_from_the_stored_patches_and_components(command):
    given = resuming("sparse")
    drop_a_row("patches.ms")
    command(*given, *BRIEFLY, code=75)
    old, new = manifest("sparse", "0000"), manifest("sparse", "I.0")
    assert old["place"]["patches"]
    with np.load("sparse.checkpoint/I.0-1-0.npz") as shard:
        pixels = new["unit"] * shard["best/model/0@0-160,0-160"]
    components = new["unit"] * sum(row[5] for row in new["state"]["components"])
    assert pixels.sum() + components == pytest.approx(cube_of("sparse-whole", "model").sum(), 0.03)
    assert new["state"]["history"][0][1] < 1.1 * old["place"]["history"][-1][1]


def test_a_mask_with_other_pixels_starts_from_the_stored_gains(command):
    given = resuming("masked")
    with fits.open("tiny-mask.fits", "update") as mask:
        mask[0].data[..., 12:, :] = 0
    assert "starts a new solve" in command(*given, *BRIEFLY, code=75).err
    old, new = (
        next(values for name, values in np.load(path).items() if name.startswith("gains/values"))
        for path in sorted(Path("masked.checkpoint").glob("*.npz"))
    )
    assert np.abs(old - 1).max() > 1e-4
    np.testing.assert_array_equal(old, new)
    command(*given)
    model = cube_of("masked", "model")
    assert model.any()
    assert not model[:, 12:].any()


@pytest.mark.parametrize("name", ["pdfb", "muffin"])
def test_the_published_solvers_start_from_the_stored_model(name, command):
    drop_a_row("tiny.ms")
    assert "starts a new solve" in command(*RUNS[name], "--output-filename", name, "--resume").err
    assert likeness(name) > 20


@pytest.mark.slow
def test_q_and_u_start_anew_with_i(command):
    unpack("format-4-polarised")
    drop_a_row("pol.ms")
    given = "--ms", "pol.ms", "--nx", 48, "--nband", 2, "--pol", "IQU", *FINE
    run = command("hypersara", *given, "--output-filename", "pol", "--resume")
    assert run.err.count("starts a new solve") == 1
    assert min(likeness("pol", f"{stokes}-model") for stokes in "IQU") > 25


@pytest.mark.slow
def test_a_line_cube_starts_anew(command):
    unpack("format-4")
    drop_a_row("line.ms")
    given = "muffin", "--ms", "line.ms", "--nx", 48, "--channels-per-band", 1, *FINE
    assert "starts a new solve" in command(*given, "--output-filename", "line", "--resume").err
    assert likeness("line", "line-model") > 20


@needs_mpi
@pytest.mark.slow
def test_ranks_with_roles_start_anew():
    given = resuming("sparse")
    drop_a_row("patches.ms")
    _, err = finish(launch(3, *given, "--facet-workers", 1))
    assert err.count("starts a new solve") == 1
    assert likeness("sparse") > 30
    assert len(list(Path().glob("sparse.checkpoint-*/*"))) == 2
