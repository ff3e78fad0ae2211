"""A mosaic has patches and sources outside the image, as one pointing has."""

import sys

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from effects import BEAM, CENTRE, mosaic
from observations import CELL, FREQUENCY
from oracles import cube_of, snr_db
from scipy import ndimage
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.solvers import constants

CHANNELS = FREQUENCY[:2]
NOISE = 0.01
ARRAY = {"antennas": 16, "times": 12, "metres": 2500.0}
GIVEN = *BEAM, "--cell-size", CELL, "--phase-centre", *np.degrees(CENTRE), "--nthreads", 1
SPARSE = (
    "import sys; from pfb_faceted.solvers import constants; constants.LEAST_SPARSE_SIDE = 1;"
    " from pfb_faceted.cli.main import run; sys.exit(run(sys.argv[1:]))"
)


@pytest.fixture(scope="module")
def row_of_pointings(tmp_path_factory):
    """Six pointings in a row, on a faint cloud at one end and a point at the other."""
    y, x = np.indices((96, 384))
    cloud = np.exp(-((y - 50) ** 2 / 50 + (x - 140) ** 2 / 18))
    cloud += np.exp(-((y - 43) ** 2 + (x - 146) ** 2) / 12)
    sky = 0.3 * cloud * (cloud > 1e-3) / cloud.sum()
    sky[45, 236] = 0.5
    aims = [(east, 0) for east in np.linspace(-200, 200, 6)]
    path = tmp_path_factory.mktemp("row") / "a.ms"
    mosaic(path, np.array([sky, sky]), aims, NOISE, CHANNELS, **ARRAY)
    return "hypersara", "--ms", path, "--fields", "0~5", *GIVEN, "--nx", 384, "--ny", 96


def at_the_beam(prefix):
    return ndimage.gaussian_filter(cube_of(prefix, "model"), 2.5, axes=(1, 2))


@pytest.mark.slow
def test_patches_give_the_dense_mosaic(row_of_pointings, command, monkeypatch):
    dense = command(*row_of_pointings)
    monkeypatch.setattr(constants, "LEAST_SPARSE_SIDE", 1)
    sparse = command(*row_of_pointings)
    assert 0 < sparse.summary["subcubes"][0]["diffuse_share"] < 0.6
    assert sparse.summary["converged"]
    assert snr_db(at_the_beam(dense.prefix), at_the_beam(sparse.prefix)) > 35
    model = cube_of(sparse.prefix, "model").mean(axis=0)
    assert [model[:, :190].sum(), model[:, 190:].sum()] == pytest.approx([0.3, 0.5], rel=0.02)


@needs_mpi
@pytest.mark.slow
def test_ranks_that_share_a_band_agree(row_of_pointings, tmp_path):
    for ranks in (0, 2):
        given = *row_of_pointings, "--nband", 1, "--output-filename", tmp_path / f"o{ranks}"
        finish(launch(ranks, *given, program=(sys.executable, "-c", SPARSE)))
    assert snr_db(at_the_beam(tmp_path / "o0"), at_the_beam(tmp_path / "o2")) > 50


def test_a_source_outside_has_its_true_flux_in_every_pointing(command, tmp_path):
    """It lies eight pixels beyond the image, where the pointings see from 1 to 60 % of it."""
    sky = np.zeros((2, 96, 96))
    sky[:, 50, 80] = 3
    sky[:, 44, 42] = 0.05
    path = mosaic(tmp_path / "a.ms", sky, [(0, 0), (-45, 20), (-80, -5)], NOISE, CHANNELS, **ARRAY)
    data = "--ms", path, "--fields", "0~2"
    run = command("hypersara", *data, *GIVEN, "--nx", 48, "--nband", 2)
    table = fits.getdata(f"{run.prefix}-sources.fits", "SOURCES")
    assert table["NAME"].tolist() == ["beyond1", "c1"]
    assert table["OUTSIDE"].tolist() == [True, False]
    assert table["FLUX"] == pytest.approx([3, 0.05], rel=0.02)
    for model in (run.prefix, f"{run.prefix}-sources.txt"):
        command("predict", *data, *BEAM, "--model", model)
        with tables.table(str(path), ack=False) as ms:
            left = ms.getcol("DATA") - ms.getcol("MODEL_DATA")
        assert left.real.std() < 1.03 * NOISE
