"""DATA less MODEL_DATA images to the run's residual."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from observations import write_set
from oracles import cube_of
from polarised_data import polarised_rows, source
from sources import BEYOND, SIZE, Source, observed, signal_of
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.cli.main import run
from pfb_faceted.cli.wsclean import dispatch

INSIDE = [Source(1.0, 30.4, 0.6, index=-1.2), Source(0.5, 20.3, 41.6, index=0.3)]
SKY = [*INSIDE, BEYOND[0]._replace(flux=1.0, index=-0.7)]
NOISE = 0.02
DATA = f"--ms a.ms --nx {SIZE} --cell-size 4 --weighting natural"
SOLVE = "--trust-weights --model-column OWN_DATA --output-filename o"


def go(line):
    assert not run(line.split())


def write_mask(places, size=SIZE):
    """Allow five pixels by five around each (row, column)."""
    mask = np.zeros((size, size), "f4")
    for row, column in np.rint(places).astype(int):
        mask[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3] = 1
    fits.writeto("mask.fits", mask)


def column(name):
    with tables.table("a.ms", ack=False) as table:
        return table.getcol(name)


def assert_images_to_residual(data, name="OWN_DATA", labels=("",), kinds=("",), bar=1.0):
    """The bar is in units of the residual's rms."""
    go(f"dirty {data} --data-column DATA-{name} --output-filename d --overwrite")
    for label in labels:
        for kind in kinds:
            residual = cube_of(f"o{label}", f"{kind}residual")
            gap = np.abs(cube_of(f"d{label}", f"{kind}dirty") - residual).max()
            assert gap < bar * residual.std()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_mask([(each.row, each.column) for each in INSIDE])


@pytest.fixture(scope="module")
def rows():
    """The flags move a band's mean frequency off its centre."""
    rows = observed(SKY, NOISE, times=6)
    rows["FLAG"][::2, 0] = True
    return rows


@pytest.fixture(scope="module")
def master(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("master")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_set("a.ms", rows)
        write_mask([(each.row, each.column) for each in INSIDE])
        go(f"hypersara {DATA} --nband 3 --mask mask.fits {SOLVE}")
    return folder


@pytest.fixture
def solved(master):
    shutil.copytree(master, ".", dirs_exist_ok=True)


def error_of(name, sources, rows):
    return np.abs(column(name)[..., 0] - signal_of(sources, rows["UVW"])).max()


def test_the_column_is_the_fitted_sky_at_the_edge_and_under_a_tight_mask(solved, rows):
    assert_images_to_residual(f"{DATA} --nband 3")
    assert error_of("OWN_DATA", SKY, rows) < NOISE
    go("predict --ms a.ms --model o")
    np.testing.assert_allclose(column("MODEL_DATA"), column("OWN_DATA"), atol=1e-6)
    go("predict --ms a.ms --model o --interpolate")
    assert error_of("MODEL_DATA", SKY, rows) < NOISE
    # The images alone are far from that.
    go("predict --ms a.ms --model o-cube-model.fits --interpolate")
    assert error_of("MODEL_DATA", INSIDE, rows) > 3 * NOISE


def test_sources_that_the_user_has_removed_stay_removed(solved, rows):
    with fits.open("o-cube-model.fits", "update") as units:
        units[0].data[...] = 0
    go("predict --ms a.ms --model o")
    assert error_of("MODEL_DATA", SKY[2:], rows) < NOISE
    lines = Path("o-sources.txt").read_text().splitlines(keepends=True)
    Path("o-sources.txt").write_text("".join(e for e in lines if not e.startswith("outside")))
    go("predict --ms a.ms --model o")
    assert not column("MODEL_DATA").any()


@pytest.mark.parametrize("more", ["", "-fit-spectral-pol 2"])
def test_pfb_wsclean_writes_it_and_leaves_no_earlier_source(more, solved):
    rows = observed(INSIDE, NOISE, times=6)
    shutil.rmtree("a.ms")
    write_set("a.ms", rows)
    line = f"-size {SIZE} {SIZE} -scale 4asec -weight natural -channels-out 3 -join-channels"
    assert not dispatch(f"{line} -niter 999 -mgain 0.8 -name o {more} a.ms".split())
    go(f"dirty {DATA} --nband 3 --like-wsclean --data-column DATA-MODEL_DATA --output-filename d")
    left, residual = (fits.getdata(f"{each}.fits") for each in ("d-MFS-dirty", "o-MFS-residual"))
    assert np.abs(left - residual).max() < residual.std()
    assert "outside1" in Path("o-sources.txt").read_text()
    go("predict --ms a.ms --model o")
    ours = column("MODEL_DATA")
    Path("o-sources.txt").unlink()
    go("predict --ms a.ms --model o")
    np.testing.assert_array_equal(column("MODEL_DATA"), ours)


@pytest.mark.slow
def test_it_holds_in_each_parameter_and_interval():
    sky = [
        source(1, (20.3, 0.6), fraction=0.3, angle=20, measure=60, circular=0.05),
        source(1, (12, 30), size=4, fraction=0.3, measure=15),
    ]
    write_set("a.ms", polarised_rows(sky, noise=0.03))
    data = "--ms a.ms --nx 48 --cell-size 4 --weighting natural --nband 2 --intervals-out 2"
    go(f"hypersara {data} --pol IQUV {SOLVE}")
    kinds = [f"{stokes}-" for stokes in "IQUV"]
    assert_images_to_residual(f"{data} --pol IQUV", labels=("-t0000", "-t0001"), kinds=kinds)
    own = column("OWN_DATA")
    go("predict --ms a.ms --model o --intervals-out 2 --pol IQUV")
    np.testing.assert_allclose(column("MODEL_DATA"), own, atol=1e-6)
    go("predict --ms a.ms --model o --intervals-out 2")
    np.testing.assert_allclose(column("MODEL_DATA")[..., 0], own[..., ::3].mean(-1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["sara", "calibrate"])
def test_it_holds_after_the_other_commands(command):
    """`calibrate` images the corrected data, which here differ by the noise of its gains."""
    write_set("a.ms", observed([e._replace(flux=0.2, index=0) for e in INSIDE], NOISE, times=6))
    go(f"{command} {DATA} --nband 2 --mask mask.fits {SOLVE}")
    assert_images_to_residual(f"{DATA} --nband 2", bar=3 if command == "calibrate" else 1)


@pytest.mark.slow
def test_it_holds_for_the_continuum_of_a_line_cube():
    frequency = np.linspace(1e9, 1.03e9, 24)
    rows = observed(SKY, NOISE, frequency, times=4)
    write_set("a.ms", replace(rows, width=frequency[1] - frequency[0]))
    data = f"{DATA} --channels-per-band 2"
    go(f"muffin {data} --mask mask.fits {SOLVE}")
    assert_images_to_residual(data, bar=0.1)
    truth = signal_of(SKY, rows["UVW"], frequency)
    assert np.abs(column("OWN_DATA")[..., 0] - truth).max() < NOISE


@needs_mpi
@pytest.mark.slow
def test_ranks_write_the_same_column(solved):
    alone = column("OWN_DATA")
    line = f"hypersara {DATA} --nband 3 --mask mask.fits {SOLVE} --overwrite"
    finish(launch(2, *line.split()))
    assert np.abs(column("OWN_DATA") - alone).max() < NOISE / 10
