import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from conftest import ROOT
from observations import GRID, Fields, observe, write_set

import pfb_faceted
from pfb_faceted.cli.reference import reference_lines
from pfb_faceted.planning import machine
from pfb_faceted.planning.default_grid import default_band_count

PROGRAM = (sys.executable, "-m", "pfb_faceted")


def test_help_imports_nothing_heavy_and_keeps_expert_options_apart():
    line = [sys.executable, "-X", "importtime", *PROGRAM[1:], "hypersara", "--help"]
    shown = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in shown.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "dask", "astropy", "rich", "mpi4py", "yaml"}
    everyday, expert = shown.stdout.split("Expert options:")
    assert "--cell-size" in everyday
    assert "--facets" in expert


def test_option_reference_is_current():
    assert (ROOT / "docs/options.md").read_text() == "\n".join(reference_lines()) + "\n"


def test_public_names_are_documented():
    page = (ROOT / "docs/python-api.md").read_text()
    for name in pfb_faceted.__all__:
        assert getattr(pfb_faceted, name).__name__ == name
        assert f"`{name}" in page


def test_config_file_yields_to_the_command_line(command, refusal, clean_set, tmp_path):
    config = tmp_path / "a.yml"
    config.write_text(
        f"ms: [{clean_set}]\nnx: 32\ncell-size: 5e0\nfreq_range: [1GHz, 1.2e9]\nnband:\n"
    )
    plan = command("dirty", "--config", config, "--nx", 16).summary["plan"]
    assert (plan["nx"], plan["cell_size"], plan["nband"]) == (16, 5, 3)
    config.write_text("cellsize: 1\n")
    assert "the nearest is cell-size" in refusal("dirty", "--config", config)


def test_defaults_come_from_the_data(command, clean_set):
    plan = command("dirty", "--ms", clean_set).summary["plan"]
    longest = np.hypot(*observe()["UVW"].T[:2]).max() / 0.19986
    assert np.radians(plan["cell_size"] / 3600) * longest == pytest.approx(1 / 3, rel=0.01)
    beam = np.degrees(1.2 * 0.29979 / 250) * 3600 / plan["cell_size"]
    assert plan["nx"] == plan["ny"] == pytest.approx(max(beam, 128), abs=16)
    assert plan["nband"] == 6


@pytest.mark.parametrize(
    ("frequency", "width", "bands"),
    [
        ([1.4e9], 1e6, 1),
        (np.linspace(1.412e9, 1.414e9, 63), 3.3e4, 1),
        (np.linspace(856e6, 1712e6, 4096), 2.1e5, 16),
        ([690e9, 692e9, 708e9], 1e9, 3),
    ],
)
def test_default_bands(frequency, width, bands):
    assert default_band_count(np.array(frequency), np.full(len(frequency), width)) == bands


def test_info_lists_fields_and_then_plans(command, tmp_path):
    rows = observe()
    fields = Fields(["[red]a\x1b[2J", "b"], [(1, 0.6), (2, 0.6)])
    path = write_set(
        tmp_path / "a.ms", rows.change(FIELD_ID=rows["SCAN_NUMBER"] // 4), fields=fields
    )
    listing = command("info", "--ms", path).out
    for fact in ("field 0 ([red]a\\x1b[2J)", "scans 1~3", "6 channels", "RR LL", "choose one"):
        assert fact in listing
    plan = command("info", "--ms", path, "--fields", "b", "--nx", 768, "--nband", 2).out
    for fact in ("768 x 768", "3 x 3 facets", "2,376 visibilities", "GB"):
        assert fact in plan


def test_cgroup_limits_count(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    files = {
        "self": "0::/job/step",
        "job/memory.max": "1000",
        "job/step/memory.max": "max",
        "job/cpu.max": "50000 100000",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "self")
    assert (machine.memory(), machine.cores()) == (1000, 1)


def test_a_log_gets_plain_lines(command, clean_set):
    log = command("hypersara", "--ms", clean_set, *GRID, "--nband", 2).out
    assert " left: cycle 1" in log
    assert log.replace("\n", "").isprintable()


def test_a_terminal_gets_a_bar_with_the_time_left(clean_set, tmp_path):
    screen, terminal = pty.openpty()
    line = [*PROGRAM, "hypersara", "--ms", clean_set, *GRID, "--output-filename", tmp_path / "a"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "PYTHONUTF8": "1"}
    with subprocess.Popen(
        list(map(str, line)), stdout=terminal, stderr=terminal, env=environment
    ) as run:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert run.returncode == 0
    assert "━" in shown.decode()
    assert " left  cycle " in shown.decode()
