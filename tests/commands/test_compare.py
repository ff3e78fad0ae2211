"""`compare`, with the real WSClean, and `report`."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from conftest import needs_wsclean
from gains import GRID, simulated_set
from oracles import cube_of, snr_db


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return simulated_set(tmp_path_factory.mktemp("compare"), nchan=6)


def image(prefix, kind):
    return np.squeeze(fits.getdata(f"{prefix}-{kind}.fits")).astype(float)


def imagers(outcome):
    return json.loads(Path(f"{outcome.prefix}-comparison.json").read_text())["imagers"].values()


@needs_wsclean
@pytest.mark.slow
def test_the_figures_are_those_of_the_files(path, command):
    truth = path.with_name("sim-truth.fits")
    run = command("compare", "--ms", path, *GRID[:-1], 6, "--truth", truth)
    for facts, prefix in zip(imagers(run), (run.prefix, f"{run.prefix}-wsclean"), strict=True):
        models = [image(prefix, f"{band:04}-model") for band in range(6)]
        ratio = image(prefix, "MFS-image").max() / image(prefix, "MFS-residual").std()
        assert facts["model_db"] == pytest.approx(
            np.mean([*map(snr_db, fits.getdata(truth)[0], models)]), abs=1e-3
        )
        assert facts["dynamic_range"] == pytest.approx(ratio, 1e-5)
        assert facts["flux"] == pytest.approx(np.sum(models) / 6, 1e-5)
        assert facts["similarity_db"] > 25
        assert min(facts["wall"], facts["cpu"], facts["peak_memory"]) > 0
    assert re.search(r"Dynamic range +[\d.e+]+ +[\d.e+]+", run.out)
    again = command("compare", "--run", run.prefix, "--wsclean", f"{run.prefix}-wsclean")
    assert [each["flux"] for each in imagers(again)] == [each["flux"] for each in imagers(run)]
    assert "wall" not in list(imagers(again))[1]
    command("report", "--run", again.prefix)
    assert "Similarity to the other" in Path(f"{again.prefix}.html").read_text()


@needs_wsclean
@pytest.mark.parametrize(
    "selection",
    [
        "--nband 2 --scans 2~5,9 --freq-range 1.05GHz 1.25GHz --weighting natural",
        "--band-edges 1.03GHz,1.1GHz,1.4GHz --robustness -0.5 --ny 48",
        # WSClean tapers and selects whole uv cells, so these need the small cells of a wide field.
        "--nband 2 --nx 1024 --weighting natural --taper 20 --uv-range 0 5000",
    ],
)
@pytest.mark.slow
def test_wsclean_gets_the_same_data_grid_and_weights(selection, path, command):
    ours = command(
        "hypersara",
        "--ms",
        path,
        *GRID[:-2],
        *selection.split(),
        "--max-cycles",
        1,
        "--trust-weights",
    )
    exactly = "-niter 1 -padding 1 -no-small-inversion -wgridder-accuracy 1e-6"
    run = command("compare", "--run", ours.prefix, "--wsclean-options", exactly)
    theirs = [image(f"{run.prefix}-wsclean", f"{band:04}-dirty") for band in range(2)]
    assert snr_db(cube_of(ours.prefix, "dirty"), theirs) > 40


@needs_wsclean
def test_what_cannot_be_compared_is_refused_before_any_run(path, refusal, monkeypatch):
    line = "compare", "--ms", path, *GRID
    assert "cannot rephase" in refusal(*line, "--phase-centre", 180.001, 34)
    assert "cannot combine" in refusal(*line, "--data-column", "DATA-DATA")
    assert "exists; check the path" in refusal(*line, "--truth", "nothing.fits")
    assert "give --run a run's prefix" in refusal("compare", "--run", "nothing")
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert "not on the PATH" in refusal(*line)


def test_a_dirty_run_has_a_page_and_an_existing_page_is_kept(path, command, refusal):
    run = command("dirty", "--ms", path, *GRID[:-1], 1)
    command("report", "--run", run.prefix)
    assert "uv coverage" in Path(f"{run.prefix}.html").read_text()
    assert "--overwrite" in refusal("report", "--run", run.prefix)
