"""A large image keeps its diffuse cube on patches. Here a small one is made to do so."""

import json
import sys

import numpy as np
import pytest
from astropy.io import fits
from effects import gaussian, linear_gains
from observations import CELL, FREQUENCY, write_set
from oracles import ARCSEC, cube_of, snr_db
from scipy import ndimage
from sources import Source, assert_found, chi_square, observed, table_of
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.core import cube_storage
from pfb_faceted.pipeline import run as running
from pfb_faceted.pipeline.stopping import Stopper
from pfb_faceted.solvers import constants

SIZE = 384
GRID = ("--nx", SIZE, "--cell-size", CELL, "--nband", 2, "--nthreads", 1)
ARRAY = {"frequency": FREQUENCY[:4], "size": SIZE, "antennas": 28, "times": 24}
POINTS = [Source(2.0, 200.3, 141.6), Source(0.5, 344.5, 58.5, 3, 3), Source(0.05, 40.2, 180.9)]
GALAXY = [Source(1.5, 63, 301, 14, 7, 100), Source(0.4, 65, 304, 6, 6), Source(0.6, 70, 290, 16, 3)]
HALO = Source(0.02, 300, 290, 36, 36)
SPARSE_PROGRAM = (
    sys.executable,
    "-c",
    "import sys; from pfb_faceted.solvers import constants; constants.LEAST_SPARSE_SIDE = 1;"
    " from pfb_faceted.cli.main import run; sys.exit(run(sys.argv[1:]))",
)


@pytest.fixture(autouse=True)
def _sparse(monkeypatch):
    monkeypatch.setattr(constants, "LEAST_SPARSE_SIDE", 1)


@pytest.fixture(scope="module")
def rows():
    return observed([*POINTS, *GALAXY, HALO], **ARRAY)


@pytest.fixture(scope="module")
def given(rows, tmp_path_factory):
    return "--ms", write_set(tmp_path_factory.mktemp("patches") / "a.ms", rows), *GRID


@pytest.fixture(scope="module")
def alone(given, tmp_path_factory):
    prefix = tmp_path_factory.mktemp("alone") / "run"
    finish(launch(0, "hypersara", *given, "--output-filename", prefix, program=SPARSE_PROGRAM))
    return prefix


def summary_of(prefix):
    return json.loads(prefix.with_name(f"{prefix.name}-summary.json").read_text())


def at_the_beam(prefix):
    return ndimage.gaussian_filter(cube_of(prefix, "model"), 2.5, axes=(1, 2))


def within(source, pixels):
    down, across = np.indices((SIZE, SIZE))
    return np.hypot(down - source.row, across - source.column) < pixels


def halo_flux(prefix):
    return cube_of(prefix, "model")[:, within(HALO, 1.5 * HALO.major)].sum(axis=1).mean()


def test_patches_give_the_dense_solve(given, alone, command, monkeypatch):
    (solve,) = summary_of(alone)["subcubes"]
    assert 0 < solve["diffuse_share"] < 0.5
    monkeypatch.setattr(constants, "LEAST_SPARSE_SIDE", 2 * SIZE)
    dense = command("hypersara", *given)
    assert dense.summary["subcubes"][0]["diffuse_share"] == 1
    assert snr_db(at_the_beam(dense.prefix), at_the_beam(alone)) > 50
    assert halo_flux(alone) == pytest.approx(halo_flux(dense.prefix), rel=0.02)
    assert halo_flux(alone) > HALO.flux_at(FREQUENCY[:4]).mean() / 2


def test_a_field_of_points_needs_no_patch_and_few_passes(command, tmp_path):
    run = command(
        "hypersara", "--ms", write_set(tmp_path / "a.ms", observed(POINTS, **ARRAY)), *GRID
    )
    (solve,) = run.summary["subcubes"]
    assert solve["diffuse_share"] == 0
    assert 2 <= run.summary["exact_passes"] <= 20
    assert solve["converged"]
    assert_found(run, POINTS)
    assert chi_square(run) < 1.03


def test_pure_noise_gives_an_empty_model(command, tmp_path):
    run = command("hypersara", "--ms", write_set(tmp_path / "a.ms", observed([], **ARRAY)), *GRID)
    assert not cube_of(run.prefix, "model").any()


@pytest.mark.slow
def test_stopping_changes_no_bit(given, alone, command, monkeypatch, tmp_path):
    given = "hypersara", *given, "--output-filename", tmp_path / "run", "--resume"
    for iterations in (24, 30, 50):
        looks = iter(range(1, 1000))
        monkeypatch.setattr(Stopper, "is_due", lambda *_, n=iterations, at=looks: next(at) == n)
        command(*given, code=75)
    monkeypatch.setattr(Stopper, "is_due", lambda *_: False)
    resumed = command(*given)
    np.testing.assert_array_equal(cube_of(alone, "model"), cube_of(resumed.prefix, "model"))


def test_a_cube_in_the_scratch_folder_changes_no_bit(given, alone, command, monkeypatch, tmp_path):
    monkeypatch.setattr(cube_storage, "_LEAST_MAPPED", 2**12)
    monkeypatch.setattr(running, "CubeStorage", lambda _, at: cube_storage.CubeStorage(0, at))
    (tmp_path / "scratch").mkdir()
    run = command("hypersara", *given, "--scratch", tmp_path / "scratch")
    assert run.summary["plan"]["cube_in_scratch"]
    assert not list((tmp_path / "scratch").iterdir())
    for kind in ("model", "residual"):
        np.testing.assert_array_equal(cube_of(alone, kind), cube_of(run.prefix, kind))


@needs_mpi
@pytest.mark.parametrize(
    ("ranks", "roles"),
    [
        (2, ()),
        pytest.param(3, (), marks=pytest.mark.slow),
        pytest.param(4, ("--facet-workers", 2), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_ranks_agree(ranks, roles, given, alone, tmp_path):
    options = *given, *roles, "--output-filename", tmp_path / "run"
    finish(launch(ranks, "hypersara", *options, program=SPARSE_PROGRAM))
    assert snr_db(cube_of(alone, "model"), cube_of(tmp_path / "run", "model")) > 60


def test_a_mask_holds_the_model(given, alone, command, tmp_path):
    mask = sum(within(each, 28) for each in (*POINTS, *GALAXY))
    header = fits.getheader(f"{alone}-MFS-dirty.fits")
    fits.writeto(tmp_path / "mask.fits", mask[None, None].astype("f4"), header)
    model = cube_of(command("hypersara", *given, "--mask", tmp_path / "mask.fits").prefix, "model")
    assert not model[:, mask == 0].any()
    assert model.sum() == pytest.approx(cube_of(alone, "model")[:, mask > 0].sum(), rel=0.01)


@pytest.mark.parametrize("start", ["given", "cold"])
@pytest.mark.slow
def test_another_start_gives_the_same_sky(start, given, alone, command):
    option = ("--initial-model", alone) if start == "given" else ("--cold-start",)
    run = command("hypersara", *given, *option)
    assert bool(len(table_of(run)[0])) == (start == "given")
    assert snr_db(at_the_beam(alone), at_the_beam(run.prefix)) > (40 if start == "given" else 25)


@pytest.mark.slow
def test_the_primary_beam_is_taken_out(command, tmp_path):
    """The dish is a quarter of that in `effects`, so that its beam fills this image."""
    sources = [Source(1.0, 220.4, 170.3), Source(1.5, 163, 221, 14, 7), Source(0.4, 165, 224, 6, 6)]
    rows = observed([], **ARRAY)
    for each in sources:
        angle = np.hypot(each.row - SIZE / 2, each.column - SIZE / 2) * CELL * ARCSEC
        signal = observed([each], noise=1e-9, **ARRAY)["DATA"]
        rows = rows.change(DATA=rows["DATA"] + signal * gaussian(angle / 4, FREQUENCY[:4])[:, None])
    path = write_set(tmp_path / "a.ms", rows)
    run = command("hypersara", "--ms", path, *GRID, "--beam", "gaussian:156.25")
    assert run.summary["subcubes"][0]["diffuse_share"] < 0.5
    flux = sum(each.flux_at(FREQUENCY[:2]).mean() for each in sources)
    assert run.summary["bands"][0]["flux"] == pytest.approx(flux, rel=0.03)


@pytest.mark.slow
def test_calibrate_reaches_the_noise(rows, command, tmp_path):
    gains = linear_gains(0.05, 0, ARRAY["antennas"])[0][rows["SCAN_NUMBER"], :, 0]
    first, second = (gains[np.arange(len(gains)), rows[name]] for name in ("ANTENNA1", "ANTENNA2"))
    rows = rows.change(DATA=rows["DATA"] * (first * second.conj())[:, None, None])
    run = command("calibrate", "--ms", write_set(tmp_path / "a.ms", rows), *GRID)
    assert_found(run, POINTS, flux=0.03, pixels=0.1)
    assert chi_square(run) < 1.1
