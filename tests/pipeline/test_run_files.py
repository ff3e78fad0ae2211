"""Readers take the files that the latest run under a prefix recorded, whichever program it was."""

import fcntl
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from conftest import needs_wsclean
from observations import GRID
from polarised_data import simulated_polarised

from pfb_faceted.cli import wsclean
from pfb_faceted.core.errors import InputError, OutputError
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.plane_search import find_planes, has_planes
from pfb_faceted.io.images.run_files import file_beside
from pfb_faceted.pipeline.prediction import Prediction

SHORT = "--max-cycles", 1, "--iterations", 2


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return simulated_polarised(tmp_path_factory.mktemp("master"), nchan=4, ntime=4)


@pytest.fixture
def ms(master, tmp_path):
    return Path(shutil.copytree(master, tmp_path / "a.ms"))


@pytest.fixture
def prefix(tmp_path):
    return str(tmp_path / "o")


@pytest.fixture
def given(ms, prefix):
    return "--ms", ms, *GRID, "--output-filename", prefix, "--overwrite"


def wsclean_words(ms, prefix, flags):
    grid = "-size", GRID[1], GRID[1], "-scale", f"{GRID[3]}asec"
    return [*map(str, (*grid, "-name", prefix, *flags.split(), ms))]


def stand_in(ms, prefix, flags):
    wsclean.dispatch(wsclean_words(ms, prefix, flags))


def real_wsclean(ms, prefix, flags):
    subprocess.run(["wsclean", "-quiet", *wsclean_words(ms, prefix, flags)], check=True)


def endings(prefix, kind):
    return [plane.path.removeprefix(prefix) for plane in find_planes(prefix, kind)]


@pytest.mark.parametrize("program", [stand_in, pytest.param(real_wsclean, marks=needs_wsclean)])
def test_only_the_latest_runs_bands_are_read(program, command, given, ms, prefix):
    command("dirty", *given, "--nband", 4)
    program(ms, prefix, "-channels-out 3")
    program(ms, prefix, "-channels-out 2")
    assert endings(prefix, "dirty") == ["-0000-dirty.fits", "-0001-dirty.fits"]
    program(ms, prefix, "")
    assert endings(prefix, "dirty") == ["-dirty.fits"]
    assert Path(f"{prefix}-0002-dirty.fits").exists()
    command("dirty", *given, "--nband", 2)
    assert endings(prefix, "dirty") == ["-cube-dirty.fits"] * 2


def test_a_summary_without_a_list_of_files_still_gives_the_bands(ms, prefix):
    stand_in(ms, prefix, "-channels-out 3")
    stand_in(ms, prefix, "-channels-out 2")
    path = Path(f"{prefix}-summary.json")
    summary = json.loads(path.read_text())
    del summary["files"]
    path.write_text(json.dumps(summary))
    assert endings(prefix, "dirty") == ["-0000-dirty.fits", "-0001-dirty.fits"]


def test_an_earlier_runs_model_and_list_are_not_current(command, refusal, given, ms, prefix):
    command("hypersara", *given, *SHORT)
    assert file_beside(prefix, "-sources.txt")
    stand_in(ms, prefix, "")
    assert Path(f"{prefix}-sources.txt").exists()
    assert not file_beside(prefix, "-sources.txt")
    assert "latest run" in refusal("predict", "--ms", ms, "--model", prefix)


def test_images_that_are_added_later_are_read(command, given, prefix):
    command("dirty", *given)
    assert not has_planes(prefix, "image", "I")
    shutil.copyfile(f"{prefix}-cube-dirty.fits", path := f"{prefix}-cube-image.fits")
    later = os.stat(f"{prefix}-summary.json").st_mtime + 1
    os.utime(path, (later, later))
    assert set(endings(prefix, "image")) == {"-cube-image.fits"}
    os.utime(path, (later - 2, later - 2))
    with pytest.raises(InputError, match="latest run"):
        find_planes(prefix, "image")


def test_fewer_intervals_remove_the_others(command, given, ms, tmp_path):
    command("dirty", *given, "--intervals-out", 4)
    tables.taql(f"update {ms} set FLAG=True where rownr() > {tables.table(str(ms)).nrows() // 3}")
    command("dirty", *given, "--intervals-out", 3, "--nband", 2)
    command("dirty", *given, "--intervals-out", 2, "--nband", 1)
    kinds = ["summary.json"] + [f"{a}{b}.fits" for a in ("", "cube-") for b in ("dirty", "psf")]
    expected = {f"o-t000{number}-{kind}" for number in range(2) for kind in kinds}
    assert {path.name for path in tmp_path.iterdir()} == expected | {"a.ms"}


def test_predict_takes_the_intervals_of_one_run(command, refusal, given, ms, prefix):
    line = "predict", "--ms", ms, "--model", prefix, "--intervals-out"
    command("hypersara", *given, *SHORT, "--nband", 1, "--intervals-out", 3)
    assert "give --intervals-out 3" in refusal(*line, 2)
    earlier = Path(f"{prefix}-t0001-summary.json").read_text()
    stand_in(ms, prefix, "-niter 1 -intervals-out 2")
    assert "give --intervals-out 2" in refusal(*line, 3)
    command(*line, 2)
    Path(f"{prefix}-t0001-summary.json").write_text(earlier)
    assert "another run" in refusal(*line, 2)


@needs_wsclean
def test_predict_knows_how_many_intervals_wsclean_made(refusal, ms, prefix):
    real_wsclean(ms, prefix, "-niter 1 -intervals-out 3")
    real_wsclean(ms, prefix, "-niter 1 -intervals-out 2")
    line = refusal("predict", "--ms", ms, "--model", prefix, "--intervals-out", 3)
    assert "give --intervals-out 2" in line


@pytest.mark.parametrize("program", ["pfb-faceted", "pfb-wsclean"])
def test_the_lock_lasts_until_the_column_is_written(
    program, command, given, ms, prefix, monkeypatch
):
    refusals = []

    def rival(*_):
        with pytest.raises(OutputError, match="Another run") as error:
            Outputs(prefix, []).check(overwrite=True)
        refusals.append(error)

    monkeypatch.setattr(Prediction, "run", rival)
    if program == "pfb-faceted":
        command("hypersara", *given, *SHORT, "--model-column", "MODEL_DATA")
    else:
        stand_in(ms, prefix, "-niter 1 -mgain 0.8")
    assert len(refusals) == 1
    Outputs(prefix, []).check(overwrite=True)


@pytest.mark.parametrize("number", [22, 38, 524])
def test_a_file_system_without_locks_only_warns(number, command, given, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert "has no locks" in command("dirty", *given).err


@pytest.mark.parametrize(
    ("words", "change"),
    [
        (("hypersara", *SHORT), "DATA=3*DATA"),
        (("muffin", "--iterations", 2), "FLAG=True where rownr()==5"),
    ],
)
def test_resuming_a_finished_run_notices_other_data(words, change, command, refusal, given, ms):
    line = *words, *given[:-1], "--resume"
    command(*line)
    assert "has finished already" in command(*line).out
    tables.taql(f"update {ms} set {change}")
    assert "have changed" in refusal(*line)


def test_resuming_a_finished_run_notices_other_dirty_images(command, refusal, given, prefix):
    command("dirty", *given)
    images = "--dirty", f"{prefix}-cube-dirty.fits", "--psf", f"{prefix}-cube-psf.fits"
    line = "muffin", *images, "--iterations", 2, "--output-filename", f"{prefix}2", "--resume"
    command(*line)
    with fits.open(images[1], "update") as units:
        units[0].data[..., 3, 3] += np.float32(1)
    assert "have changed" in refusal(*line)
