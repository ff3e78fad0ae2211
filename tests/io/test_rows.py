"""Blocks of rows hold what the table does, are read once, and stay known to each visibility."""

import os
import resource
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from observations import CELL, GRID, SIZE, observe, write_set
from oracles import LIGHT_SPEED
from polarised_data import polarised_rows, source

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.io.ms import measurement_set
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.selection import Selection, select
from pfb_faceted.io.ms.weight_columns import WeightColumns
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.settings import DirtySettings


def test_a_block_holds_the_tables_rows_and_is_read_only(clean_set):
    (part,) = select([MeasurementSet(clean_set)], Selection())
    channels = np.array([1, 4])
    (rows,) = read_rows(part, channels, columns=["DATA"], weights=WeightColumns(part), flags=True)
    table = observe()
    np.testing.assert_array_equal(rows.time, table["TIME"])
    np.testing.assert_array_equal(rows.antennas, [table["ANTENNA1"], table["ANTENNA2"]])
    np.testing.assert_array_equal(rows.uvw, table["UVW"])
    np.testing.assert_array_equal(rows.flags, table["FLAG"][:, channels])
    np.testing.assert_allclose(rows.values["DATA"], table["DATA"][:, channels], rtol=1e-6)
    for array in (rows.time, rows.feeds, rows.uvw, rows.values["DATA"], rows.weights, rows.flags):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Return a set and its rows: each correlation has its own flags, and some pairs are swapped."""
    rows = polarised_rows([source(1.0, (20, 25), fraction=0.3, angle=20, circular=0.1)])
    is_swapped = rows["ANTENNA2"] == 9
    rows = rows.change(
        ANTENNA1=np.where(is_swapped, rows["ANTENNA2"], rows["ANTENNA1"]),
        ANTENNA2=np.where(is_swapped, rows["ANTENNA1"], rows["ANTENNA2"]),
        FEED1=np.ones(len(is_swapped), int),
        FLAG=np.random.default_rng(0).random(rows["FLAG"].shape) < 0.2,
        FLAG_ROW=np.arange(len(is_swapped)) % 7 == 0,
    )
    return write_set(tmp_path_factory.mktemp("awkward") / "a.ms", rows), rows


@pytest.fixture
def reads(monkeypatch):
    """Return a counter of the passes that are made over each column."""
    counts, chunks = Counter(), MeasurementSet.chunks

    def counted(self, groups, columns, *others):
        counts.update(columns)
        return chunks(self, groups, columns, *others)

    monkeypatch.setattr(MeasurementSet, "chunks", counted)
    return counts


@pytest.mark.parametrize("name", ["dirty", "hypersara"])
def test_four_parameters_take_one_survey_and_one_reading(command, awkward, reads, name):
    brief = ("--max-cycles", 1, "--iterations", 2) if name == "hypersara" else ()
    command(name, "--ms", awkward[0], *GRID, "--nband", 2, "--pol", "IQUV", *brief)
    assert (reads["DATA"], reads["FLAG"]) == (1, 2)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_each_visibility_knows_its_row_and_channel(awkward, tmp_path, monkeypatch, is_streamed):
    path, table = awkward
    monkeypatch.setattr(measurement_set, "CHUNK_BYTES", 200_000)
    given = {"ms": path, "nx": SIZE, "cell_size": CELL, "nband": 2, "pol": "IQUV"}
    settings = DirtySettings(output_filename=tmp_path / "x", **given)
    run = ImagingRun("dirty", settings, SerialCommunicator(), "image")
    run.load = replace(run.load, batch=1000 if is_streamed else None)
    found = run.read_all()
    xx, xy, yx, yy = np.moveaxis(np.where(table["FLAG"], np.nan, table["DATA"]), 2, 0)
    truths = {"I": xx + yy, "Q": xx - yy, "U": xy + yx, "V": 1j * (yx - xy)}
    for (stokes, truth), band in product(truths.items(), range(2)):
        own = found[stokes][band]
        is_kept = np.isfinite(truth) & ~table["FLAG_ROW"][:, None] & (np.arange(16) // 8 == band)
        at, channel = np.nonzero(is_kept)
        antennas = np.transpose([table["ANTENNA1"], table["ANTENNA2"]])[at]
        sign = np.sign(np.diff(antennas))
        uvw = sign * table["UVW"][at] * (table.frequency[channel, None] / LIGHT_SPEED)
        values = truth[is_kept].real + 1j * sign[:, 0] * truth[is_kept].imag
        rows = own.rows
        np.testing.assert_array_equal(own.uvw[:], uvw)
        np.testing.assert_allclose(own.vis, values / 2, atol=1e-6)
        np.testing.assert_array_equal(rows.channel, channel)
        np.testing.assert_array_equal(rows.time[rows.row], table["TIME"][at])
        np.testing.assert_array_equal(rows.antennas[rows.row], np.sort(antennas))
        np.testing.assert_array_equal(rows.feeds[rows.row], np.hstack([sign > 0, sign < 0]))
        assert run.plans[stokes].counts[band] == len(at)
        assert len(rows.time) == np.count_nonzero(~table["FLAG_ROW"])
        assert np.shares_memory(rows.uvw, found["I"][0].rows.uvw)
        assert not rows.uvw.flags.writeable


def test_streaming_many_columns_outgrows_a_low_limit_on_open_files(awkward, tmp_path):
    given = {"ms": awkward[0], "nx": SIZE, "cell_size": CELL, "nband": 16, "pol": "IQUV"}
    settings = DirtySettings(output_filename=tmp_path / "x", **given)
    run = ImagingRun("dirty", settings, SerialCommunicator(), "image")
    run.load = replace(run.load, batch=1000)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 100, limits[1]))
    try:
        found = run.read_all()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [band.count for band in found["V"].values()] == run.plans["V"].counts.tolist()
