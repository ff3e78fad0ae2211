"""A `predict` that fails leaves its column as it was, or marked with the command that ends it."""

import re
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from observations import GRID, observe, write_set

from pfb_faceted.io.ms import column_writer, measurement_set

LIST = "Format = Name, Type, Ra, Dec, I\na, POINT, 03:49:10.98708, +34.22.38.8837, 2\n"


@pytest.fixture
def given(tmp_path):
    (tmp_path / "my model.txt").write_text(LIST)
    rows = observe()
    paths = [write_set(tmp_path / name, rows.change(OLD_DATA=rows["DATA"])) for name in "ab"]
    return "predict", "--ms", paths[0], "--ms", paths[1], "--model", tmp_path / "my model.txt"


@pytest.fixture
def interrupt(monkeypatch):
    """Make the second write of a column the last."""
    monkeypatch.setattr(measurement_set, "CHUNK_BYTES", 100_000)
    write = column_writer.ColumnWriter.write
    calls = []

    def failing(self, rows, values):
        calls.append(write(self, rows, values))
        if len(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(column_writer.ColumnWriter, "write", failing)


def columns_of(path):
    with tables.table(str(path), ack=False) as table:
        return table.colnames()


@pytest.mark.usefixtures("interrupt")
@pytest.mark.slow
def test_a_half_written_column_is_refused_with_the_command_that_finishes_it(command, given):
    command(*given, "--model-column", "OLD_DATA", code=130)
    for path in given[2:5:2]:
        reading = "dirty", "--ms", path, *GRID, "--data-column"
        line = command(*reading, "DATA-OLD_DATA", code=2).err
        command(*reading, "DATA")
    assert "half changed" in command(*given, "--model-column", "OLD_DATA", "--scans", 1, code=2).err
    script = re.search("finish it with `(.*)`", line)[1]
    program = f"pfb-faceted() {{ '{sys.executable}' -m pfb_faceted \"$@\"; }}"
    subprocess.run(["bash", "-c", f"{program}; {script}"], check=True, cwd="/")
    command(*reading, "OLD_DATA")
    with tables.table(str(given[2]), ack=False) as table:
        np.testing.assert_allclose(table.getcol("OLD_DATA"), 2, atol=1e-3)


@pytest.mark.usefixtures("interrupt")
def test_a_new_column_goes_again(command, given):
    before = columns_of(given[2])
    command(*given, code=130)
    for path in given[2:5:2]:
        assert columns_of(path) == before
        assert not list(Path(path).glob("pfb-faceted*"))


def test_a_column_that_does_not_fit_gives_one_line(given):
    before = columns_of(given[2])
    done = subprocess.run(
        [sys.executable, "-m", "pfb_faceted", *map(str, given)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
        capture_output=True,
        text=True,
    )
    (line,) = done.stderr.splitlines()
    assert (done.returncode, columns_of(given[2])) == (2, before)
    assert "Cannot write MODEL_DATA" in line
    assert "ulimit -f" in line
