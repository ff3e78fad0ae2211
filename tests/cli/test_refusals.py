"""Bad input gets one line that names the cause, exit code 2, and no files."""

import shutil
from dataclasses import replace

import pytest
from conftest import needs_shared
from observations import GRID, Fields, observe, write_set

TWO_FIELDS = Fields(["north", "south"], [(1, 0.6), (1, -0.6)])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--nx", "wide"), "--nx cannot be 'wide'"),
        (("--nx", 0), "from 16 to"),
        (("--nx", 20.5), "whole number"),
        (("--cell-size", "nan"), "positive angle"),
        (("--cell-size", "1GHz"), "positive angle"),
        (("--cell-size", 9000), "beyond the uv grid"),
        (("--weighting", "robust"), "natural, uniform, briggs"),
        (("--overlap", 0.6), "0 to 0.5"),
        (("--freq-range", 2e9, 1e9), "the lower first"),
        (("--scans", "3~1"), "ranges"),
        (("--nband", 7), "6 selected channels"),
        (("--subcubes", 7), "lower --subcubes"),
        (("--nx", 32, "--facets", 9, 1), "lower --facets"),
        (("--fields", "nowhere"), "0 (target)"),
        (("--scans", 9), "scans 1~4"),
        (("--spws", 9), "windows 0"),
        (("--freq-range", 1, 2), "1e+09 to 1.5e+09 Hz"),
        (("--uv-range", 1e8, 1e9), "outside --uv-range"),
        (("--data-column", "MODEL_DATA"), "that it has: DATA"),
        (("--data-column", "UVW"), "no visibility column"),
        (("--nx", 65536), "GB"),
        (("--nx", 65538), "16 to 65536"),
        (("--nband", 10**6), "1 to 65536"),
        (("--band-edges", "2GHz,1GHz"), "ascending"),
        (("--band-edges", "1GHz,2GHz", "--nband", 3), "leave out --nband"),
        (("--phase-centre", "12h61m00s", 0), "sexagesimal"),
        (("--bounds", "nnls"), "add --solver pdfb"),
        (("--solver", "pdfb", "--bounds", "model"), "give --initial-model"),
        (("--initial-model", "absent"), "absent"),
        (("--mask", "absent.reg"), "absent.reg"),
        (("--time-limit", "1:2:3:4"), "1:30:00"),
        (("--colour", "red"), "--colour"),
        (("--config", "absent.yml"), "absent.yml"),
    ],
)
def test_bad_option(options, cause, refusal, clean_set):
    assert cause in refusal("hypersara", "--ms", clean_set, *options)


@pytest.mark.parametrize("name", ["hypersara", "sara", "dirty", "info"])
def test_bad_set(name, refusal, clean_set, tmp_path):
    rows = observe()
    truncated = shutil.copytree(clean_set, tmp_path / "truncated.ms")
    for file in truncated.glob("table.f0*"):
        file.write_bytes(file.read_bytes()[:1000])
    causes = {
        tmp_path / "absent\n.ms": "does not exist",
        tmp_path: "not a Measurement Set",
        clean_set / "ANTENNA": "not a Measurement Set",
        truncated: "cannot be read",
        write_set(tmp_path / "flagged.ms", rows.change(FLAG=~rows["FLAG"])): "is flagged",
        write_set(tmp_path / "empty.ms", rows.take(slice(0))): "no rows",
        write_set(tmp_path / "zero.ms", rows.change(UVW=0 * rows["UVW"])): "UVW",
        write_set(tmp_path / "cross.ms", replace(rows, correlations=("RL", "LR"))): "Stokes I",
    }
    for path, cause in causes.items():
        assert cause in refusal(name, "--ms", path)
    assert "--ms is missing" in refusal(name)
    assert "twice" in refusal(name, "--ms", clean_set, "--ms", f"{clean_set}/")


def test_data_that_turn_out_unusable_leave_nothing(refusal, tmp_path):
    rows = observe()
    path = write_set(tmp_path / "a.ms", rows.change(WEIGHT=0 * rows["WEIGHT"]))
    assert "weight" in refusal("hypersara", "--ms", path)


@needs_shared
def test_the_real_flagged_set(refusal, public_set):
    assert "is flagged" in refusal("hypersara", *public_set("meerkat_allflagged")[1])


def test_several_fields_need_a_choice(refusal, tmp_path):
    rows = observe()
    path = write_set(
        tmp_path / "a.ms", rows.change(FIELD_ID=rows["SCAN_NUMBER"] % 2), fields=TWO_FIELDS
    )
    assert "0 (north), 1 (south)" in refusal("dirty", "--ms", path)
    line = refusal("dirty", "--ms", path, "--fields", "north,south")
    assert "Dec +34.377" in line
    assert "Dec -34.377" in line


def test_outputs_are_not_replaced_unasked(command, refusal, clean_set, tmp_path):
    options = "--ms", clean_set, *GRID, "--output-filename"
    command("dirty", *options, tmp_path / "a")
    assert "--overwrite" in refusal("dirty", *options, tmp_path / "a")
    command("dirty", *options, tmp_path / "a", "--overwrite")
    assert "Cannot write" in refusal("dirty", *options, tmp_path / "a-summary.json" / "b")
    assert "Cannot write" in refusal("dirty", *options, tmp_path / ("a" * 250))
    assert "is a folder" in refusal("dirty", *options, f"{tmp_path}/")
