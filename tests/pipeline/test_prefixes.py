"""One run owns a prefix, replaces only an earlier run's files, and outlives its reader."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.io import fits
from observations import GRID

from pfb_faceted.pipeline import image_writer

PROGRAM = sys.executable, "-m", "pfb_faceted"
HOLDER = """
import sys
from pfb_faceted.io.files.staging import Outputs
with Outputs(sys.argv[1], []).writing():
    print(flush=True)
    input()
"""


@pytest.fixture
def given(clean_set, tmp_path):
    return "--ms", clean_set, *GRID, "--output-filename", tmp_path / "o"


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_a_second_run_is_refused_until_the_first_is_killed(command, refusal, given, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path / "o"], **pipes) as holder:
        holder.stdout.readline()
        for name in ("dirty", "hypersara"):
            assert "Another run is writing" in refusal(name, *given, "--overwrite")
        holder.kill()
    command("dirty", *given)
    assert all(name.startswith("o-") for name in names(tmp_path))


@pytest.mark.slow
def test_overwrite_removes_the_earlier_runs_files_and_no_others(command, given, tmp_path):
    short = "--max-cycles", 2, "--iterations", 2
    command("calibrate", *given, "--nband", 3, "--mds", *short)
    command("report", "--run", tmp_path / "o")
    own = {"o-notes.fits", "o-0007-image.fits", "o-0002-model.fits"}
    for name in own:
        fits.writeto(tmp_path / name, fits.getdata(tmp_path / "o-MFS-psf.fits"), overwrite=True)
    command("dirty", *given, "--nband", 1, "--overwrite")
    written = {f"o{cube}-{kind}.fits" for cube in ("", "-cube") for kind in ("dirty", "psf")}
    assert names(tmp_path) == own | written | {"o-summary.json"}


def test_resuming_a_finished_run_does_nothing(command, refusal, given, tmp_path):
    line = "hypersara", *given, "--max-cycles", 2, "--resume"
    command(*line)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert "has finished already" in command(*line).out
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == before
    assert "--overwrite" in refusal(*line, "--regularisation", 2)


@pytest.mark.parametrize("redirection", ["| true", ">&- 2>&-"])
@pytest.mark.slow
def test_a_closed_standard_output_does_not_end_a_run(redirection, given, tmp_path):
    script = f'set -o pipefail; "$@" {redirection}'
    subprocess.run(["bash", "-c", script, "-", *PROGRAM, "dirty", *map(str, given)], check=True)
    assert fits.getdata(tmp_path / "o-cube-psf.fits").max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("number", "remedy"),
    [(errno.ENOSPC, "free some space"), (errno.EACCES, "permission"), (errno.EIO, "disk")],
)
def test_the_remedy_fits_the_cause(number, remedy, refusal, given, monkeypatch):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(image_writer, "write_plane", fail)
    line = refusal("dirty", *given)
    assert remedy in line.split(";")[1]
    assert ("space" in line) == (number == errno.ENOSPC)


def test_a_tilde_in_a_configuration_file_is_the_home_folder(command, given, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "a.yml").write_text(f"ms: ~/{os.path.relpath(given[1], tmp_path)}\n")
    command("dirty", "--config", tmp_path / "a.yml", *GRID, "--output-filename", "~/images/o")
    assert Path(tmp_path, "images/o-summary.json").exists()


def test_a_missing_storage_manager_is_named(clean_set, refusal, tmp_path):
    subprocess.run(["cp", "-r", clean_set, tmp_path / "a.ms"], check=True)
    description = tmp_path / "a.ms/table.dat"
    description.write_bytes(description.read_bytes().replace(b"StandardStMan", b"UnheardOStMan"))
    assert "storage manager" in refusal("dirty", "--ms", tmp_path / "a.ms").split(");")[-1]
