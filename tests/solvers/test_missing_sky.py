"""Sky that the model lacks wakes the patches, and is never taken for bad baselines."""

import numpy as np
import pytest
from astropy.io import fits
from observations import CELL, FREQUENCY, write_set
from oracles import cube_of
from sources import Source, observed

from pfb_faceted.solvers import constants

SIZE = 256
GRID = ("--nx", SIZE, "--cell-size", CELL, "--nband", 1, "--nthreads", 1)
ARRAY = {"frequency": FREQUENCY[:2], "size": SIZE, "antennas": 28, "times": 12}
PLACES = np.random.default_rng(3).uniform(25, SIZE - 25, (30, 2))
CLOUDS = [Source(0.5, *place, 20, 20) for place in PLACES]


def test_a_field_full_of_clouds_is_the_same_on_patches(command, tmp_path, monkeypatch):
    """Without the short baselines, the clouds' bowls are as deep as the clouds are high."""
    rows = observed(CLOUDS, 1.0, **ARRAY)
    rows = rows.take(np.hypot(*rows["UVW"].T[:2]) > 150)
    given = "hypersara", "--ms", write_set(tmp_path / "a.ms", rows), *GRID
    dense = cube_of(command(*given).prefix, "model").sum()
    monkeypatch.setattr(constants, "LEAST_SPARSE_SIDE", 1)
    sparse = cube_of(command(*given).prefix, "model").sum()
    assert sparse == pytest.approx(dense, rel=0.05)
    assert sparse > sum(each.flux_at(FREQUENCY[:2]).mean() for each in CLOUDS) / 5


def test_the_sidelobes_of_a_bright_halo_wake_nothing(command, tmp_path, monkeypatch):
    """The short baselines stand out here too, but only until the halo is fitted."""
    size = 512
    halo = Source(20, 200, 300, 24, 24)
    rows = observed([halo], **ARRAY | {"size": size, "antennas": 16})
    monkeypatch.setattr(constants, "LEAST_SPARSE_SIDE", 1)
    run = command("hypersara", "--ms", write_set(tmp_path / "a.ms", rows), "--nx", size, *GRID[2:])
    assert run.summary["subcubes"][0]["diffuse_share"] < 0.5
    flux = halo.flux_at(FREQUENCY[:2]).mean()
    assert cube_of(run.prefix, "model").sum() == pytest.approx(flux, rel=0.03)


def test_clouds_that_a_mask_keeps_out_stay_in_the_residual(command, tmp_path):
    """One long baseline is bad too, and that alone is weighed down."""
    rows = observed(CLOUDS, **ARRAY)
    is_bad = (rows["ANTENNA1"] == 3) & (rows["ANTENNA2"] == 25)
    spoiled = rows.change(DATA=rows["DATA"] + 30 * is_bad[:, None, None])
    truth = command("dirty", "--ms", write_set(tmp_path / "a.ms", rows), *GRID)
    mask = np.zeros((1, 1, SIZE, SIZE), "f4")
    mask[..., :4, :4] = 1
    fits.writeto(tmp_path / "m.fits", mask, fits.getheader(f"{truth.prefix}-dirty.fits"))
    path = write_set(tmp_path / "b.ms", spoiled)
    run = command("hypersara", "--ms", path, *GRID, "--mask", tmp_path / "m.fits")
    dirty, image = cube_of(truth.prefix, "dirty"), cube_of(run.prefix, "image")
    assert np.vdot(dirty, image) / np.vdot(dirty, dirty) == pytest.approx(1, abs=0.1)
    assert (image - dirty).std() < 0.2 * dirty.std()
    assert not run.summary["converged"]
