"""pfb-imaging's stores and models, against files that it wrote."""

import json
import tarfile

import numpy as np
import pytest
from astropy.io import fits
from conftest import SHARED, needs_shared
from observations import GRID
from oracles import cube_of, snr_db

from pfb_faceted.io.images.mds_formulas import evaluate
from pfb_faceted.io.images.plane_search import find_planes

SAMPLE_GRID = ("--nx", 128, "--cell-size", 360, "--nband", 4, "--weighting", "natural")


@pytest.fixture
def sample(tmp_path):
    with tarfile.open(SHARED / "data/pfb/sample.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return next(tmp_path.rglob("tiny.ms")).parent


@needs_shared
@pytest.mark.parametrize("store", ["t_I.xds", "n_I.dt"])
def test_a_store_gives_the_dirty_image_of_its_set_and_of_pfb_imaging(store, sample, command):
    ours, direct = (
        cube_of(command("dirty", "--ms", sample / name, *SAMPLE_GRID).prefix, "dirty")
        for name in (store, "tiny.ms")
    )
    theirs = np.squeeze(fits.getdata(sample / "t_I_main_dirty_time0000.fits"))
    for other in (direct, theirs):
        assert np.abs(ours - other).max() < 1e-4 * other.max()


@needs_shared
@pytest.mark.slow
def test_a_store_is_deconvolved_as_its_set_is(sample, command):
    ours, direct = (
        cube_of(command("hypersara", "--ms", sample / name, *SAMPLE_GRID).prefix, "image")
        for name in ("t_I.xds", "tiny.ms")
    )
    assert snr_db(direct, ours) > 30


@needs_shared
def test_an_mds_renders_to_its_model_cube_within_its_fit(sample):
    planes = find_planes(str(sample / "t_I_main_model.mds"), "model")
    cube = np.squeeze(fits.getdata(sample / "t_I_main_model_time0000.fits"))
    assert snr_db(cube, [plane.read() for plane in planes]) > 80


def test_our_mds_holds_the_model(clean_set, command):
    run = command(
        "hypersara", "--ms", clean_set, *GRID, "--ny", 40, "--nband", 3, "--mds", "--max-cycles", 2
    )
    planes = find_planes(f"{run.prefix}.mds", "model")
    assert np.array_equal([plane.read() for plane in planes], cube_of(run.prefix, "model"))
    assert planes[0].read().any()
    assert [p.frequency for p in planes] == [band["frequency"] for band in run.summary["bands"]]


@pytest.mark.parametrize(
    "formula", ["__import__('os').getpid()", "f.real", "[f for f in ()]", "f +"]
)
def test_a_formula_is_never_run_as_code(formula):
    assert evaluate("Piecewise((2*f**2, f < 4), (0, True))", {"f": 3.0}) == 18
    with pytest.raises(ValueError, match="its formula"):
        evaluate(formula, {"f": 3.0})


@needs_shared
def test_a_pickled_or_broken_store_is_refused(sample, refusal):
    path = next(sample.glob("t_I.xds/*/VIS/.zarray"))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"filters": [{"id": "pickle"}]}))
    assert "VIS is pickled" in refusal("dirty", "--ms", sample / "t_I.xds")
    path.write_text("{")
    assert "cannot be read" in refusal("dirty", "--ms", sample / "t_I.xds")
