"""What a new user meets: several paths, one configuration file, the log and `info`."""

import json
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from gains import GRID, simulated_set
from observations import observe, write_set
from oracles import cube_of
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted import HyperSaraSettings
from pfb_faceted.cli.main import run


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return simulated_set(tmp_path_factory.mktemp("noisy"), isnr=15, ntime=12)


def test_several_paths_and_patterns_follow_one_flag(command, tmp_path):
    paths = [str(write_set(tmp_path / name, observe())) for name in ("a.ms", "b[1].ms")]
    for words in (("--ms", *paths), (f"--ms={paths[0]}", paths[1]), ("--ms", tmp_path / "*.ms")):
        done = command("dirty", *words, "--robustness", -1, "--nx", 32, "--spws", 0, "0:1")
        assert done.summary["settings"]["ms"] == paths
    assert "extra argument" in command("dirty", "--ms", *paths, "--nx", 32, 32, code=2).err


def test_one_file_serves_every_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    path = write_set(tmp_path / "a.ms", observe())
    (tmp_path / "c.yml").write_text(
        "ms: ~/a.ms\noutput-filename: ~/o\nnx: 48\ndata-column: DATA\nregularisation: 2\n"
        "solver: pdfb\nmodel: ~/o\nrun: ~/o\nhypersara:\n  solver: fast\n"
        "dirty:\n  output-filename: ~/d\nrestore:\n  output-filename: ~/r\nbeam: [30, 30, 0]\n"
    )
    for name in ("info", "dirty", "hypersara", "predict", "restore", "report"):
        assert run([name, "--config", "~/c.yml"]) == 0, capsys.readouterr().err
    assert "is that of restore, and is left out" in capsys.readouterr().out
    settings = json.loads((tmp_path / "o-summary.json").read_text())["settings"]
    assert (settings["ms"], settings["solver"], settings["beam"]) == ([str(path)], "fast", None)
    assert fits.getval(tmp_path / "r-cube-image.fits", "BMAJ") == pytest.approx(30 / 3600)
    for text in ("regularization: 2", "dirty:\n  regularisation: 2", "nx: many"):
        (tmp_path / "c.yml").write_text(text)
        assert run(["dirty", "--config", "~/c.yml", "--ms", "a", "--output-filename", "b"]) == 2
        assert re.search("unknown setting|--nx cannot", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("1e-3", 0.001),
        ("30:15", 1815),
        ("1:30:00", 5400),
        ("2-12", 216000),
        ("1-00:30", 88200),
        ("1-01:01:01", 90061),
    ],
)
def test_a_time_limit_takes_slurms_forms(text, seconds):
    assert HyperSaraSettings(ms="a", output_filename="o", time_limit=text).time_limit == seconds


def jansky(text):
    return units.Quantity(re.search(r"[-\d.]+ \w?Jy", text)[0]).to_value("Jy")


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
def test_the_log_ends_with_the_result_that_info_expected(weighting, command, noisy):
    given = "--ms", noisy, "--nx", 128, "--cell-size", 4, "--nband", 2, "--weighting", weighting
    done = command("hypersara", *given)
    lines = done.out[done.out.index("Result, ") :].splitlines()[1:]
    said = dict(re.split(r"\s{2,}", line.strip()) for line in lines)
    image, residual = (fits.open(path)[0] for path in said["Open"].split(", "))
    rms = np.sqrt(np.mean(residual.data**2))
    assert said["Solve"] == "converged"
    assert jansky(said["Peak"]) == pytest.approx(image.data.max(), rel=0.006)
    assert jansky(said["Residual rms"]) == pytest.approx(rms, rel=0.006)
    assert jansky(said["Residual rms"].split("(")[1]) == pytest.approx(rms, rel=0.1)
    assert float(said["Dynamic range"].replace(",", "")) == pytest.approx(
        image.data.max() / rms, 0.01
    )
    assert jansky(said["Model flux"]) == pytest.approx(
        cube_of(done.prefix, "model").sum() / 2, 0.01
    )
    assert float(said["Beam"].split()[0]) == pytest.approx(3600 * image.header["BMAJ"], rel=0.006)
    assert run(shlex.split(said["Report"])[1:]) == 0
    told = command("info", *given).out
    assert jansky(re.search("expected noise.*", told)[0]) == pytest.approx(rms, rel=0.1)
    major = float(re.search(r"expected beam.*: ([\d.]+)", told)[1])
    assert major == pytest.approx(3600 * image.header["BMAJ"], rel=0.02)
    for words in (
        "2020/01/01/11:",
        "27 antennas of 25 m: 0=N1",
        "12:00:00.000 +34.04.",
        "of 100 MHz",
    ):
        assert words in told


def test_history_repeats_the_run_and_stays_text(command, noisy, tmp_path):
    prefix = tmp_path / "Ω 'x'\n" / "run"
    command("dirty", "--ms", noisy, *GRID, "--circular-beam", "--output-filename", prefix)
    header = fits.getheader(f"{prefix}-cube-dirty.fits")
    assert header["BMAJ"] == header["BMIN"]
    words = shlex.split("".join(card.ljust(72) for card in header["HISTORY"]))
    assert words[:2] == ["pfb-faceted", "dirty"]
    assert words[words.index("--output-filename") + 1].endswith("\\u03a9 'x'\\n/run")
    assert run([*words[1:], "--output-filename", str(tmp_path / "again")]) == 0
    np.testing.assert_array_equal(cube_of(tmp_path / "again", "dirty"), cube_of(prefix, "dirty"))


@pytest.mark.slow
def test_warnings_reach_the_report_and_a_program_without_a_log(command, noisy, tmp_path):
    code = (
        "import sys; from pfb_faceted import *; dirty(DirtySettings(ms=sys.argv[1], nx=32,"
        " cell_size=12, output_filename=sys.argv[2]))"
    )
    words = [sys.executable, "-c", code, noisy, tmp_path / "o"]
    assert "beyond the uv grid" in subprocess.run(words, capture_output=True, text=True).stderr
    command("report", "--run", tmp_path / "o")
    page = (tmp_path / "o.html").read_text()
    assert page.index('id="sky"') < page.index("beyond the uv grid") < page.index("uv coverage")
    assert "Convergence" not in page


def test_compiling_is_announced_only_when_it_happens(tmp_path):
    (tmp_path / "small.py").write_text(
        "import logging\nfrom pfb_faceted.operators.kernels.jit import kernel\n"
        "logging.basicConfig(level='INFO')\nkernel('f8(f8)')(lambda x: x)\n"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    words = [sys.executable, tmp_path / "small.py"]
    logs = [subprocess.run(words, env=environment, capture_output=True, text=True) for _ in "ab"]
    assert [each.stderr.count("Compiling") for each in logs] == [1, 0]


@needs_mpi
@pytest.mark.slow
def test_ranks_give_wscleans_files_too(noisy, tmp_path):
    program = sys.executable, "-c", "from pfb_faceted.cli.wsclean import main; main()"
    line = "-size 64 64 -scale 4asec -niter 9 -channels-out 2 -join-channels -intervals-out 2"
    for ranks in (0, 3):
        words = *line.split(), "-save-source-list", "-name", tmp_path / str(ranks) / "w", noisy
        finish(launch(ranks, *words, program=program))
    assert {*os.listdir(tmp_path / "0")} == {*os.listdir(tmp_path / "3")}
    alone, shared = (fits.getdata(tmp_path / f"{n}/w-t0001-MFS-image.fits") for n in (0, 3))
    assert np.abs(alone - shared).max() < 1e-3 * alone.max()
    lengths = [len((tmp_path / f"{n}/w-sources.txt").read_text().splitlines()) for n in (0, 3)]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.1)
