"""Selecting by time, channel and antenna in CASA's syntax, and snapshots in time."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from casacore import tables
from gains import GRID, simulated_set
from oracles import cube_of

from pfb_faceted import DirtySettings, PfbFacetedError
from pfb_faceted.core.casa_syntax import index_mask, index_ranges, ranges_text, time_mask, time_text


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return simulated_set(tmp_path_factory.mktemp("master"), nchan=8, ntime=12)


@pytest.fixture
def path(master, tmp_path):
    return shutil.copytree(master, tmp_path / "a.ms")


def columns(path, *names):
    with tables.table(str(path), ack=False) as table:
        return [table.getcol(name) for name in names]


def clock(seconds):
    return Time(seconds / 86400, format="mjd").iso[11:21]


def cases(path):
    """Yield options, and the (row, channel) mask that they select."""
    time, first, second, uvw = columns(path, "TIME", "ANTENNA1", "ANTENNA2", "UVW")
    times, step = np.unique(time, return_inverse=True)
    rows = {
        ("--timerange", f"{clock(times[2])}~{clock(times[5])}"): (step >= 2) & (step <= 5),
        ("--timerange", f"{clock(times[1] + 9)}, >2020/01/01/{clock(times[9])}"): np.isin(
            step, [1, 9, 10, 11]
        ),
        ("--timesteps", "1~^3"): step % 3 == 1,
        ("--antennas", "!N1;!3", "--timesteps", "0~5"): ~np.isin([first, second], [0, 3]).any(0)
        & (step < 6),
        ("--antennas", "0~9&"): np.maximum(first, second) < 10,
        ("--antennas", ">1km"): np.linalg.norm(uvw, axis=1) > 1000,
    }
    for words, mask in rows.items():
        yield words, mask[:, None] & np.ones(8, bool)
    for text, channels in {"0:1~2;6": [1, 2, 6], "*:0~7^4,0:1.2~1.22GHz": [0, 4, 5]}.items():
        yield ("--spws", text), np.isin(np.arange(8), channels) & (step >= 0)[:, None]


@pytest.mark.slow
def test_a_selection_is_what_flagging_the_rest_gives(command, path, tmp_path):
    grid = *GRID, "--nband", 1
    for number, (words, mask) in enumerate(cases(path)):
        flagged = shutil.copytree(path, tmp_path / f"{number}.ms")
        with tables.table(str(flagged), readonly=False, ack=False) as table:
            table.putcol("FLAG", ~mask[..., None].repeat(2, axis=2))
        chosen = command("dirty", "--ms", path, *grid, *words)
        assert chosen.summary["plan"]["samples"] == mask.sum(), words
        expected = cube_of(command("dirty", "--ms", flagged, *grid).prefix, "dirty")
        np.testing.assert_allclose(cube_of(chosen.prefix, "dirty"), expected, atol=1e-5)
        model = "--model", path.with_name("sky.fits")
        shutil.copy(next(tmp_path.parent.glob("master*/sim-truth.fits")), model[1])
        command("predict", "--ms", flagged, *model, *words)
        np.testing.assert_array_equal(columns(flagged, "MODEL_DATA")[0][..., 0] != 0, mask)


def test_another_selection_is_another_change_of_a_column(command, path, master):
    given = "predict", "--ms", path, "--model", master.with_name("sim-truth.fits")
    command(*given)
    for steps in ("0~5", "6~11"):
        assert not command(*given, "--mode", "subtract", "--timesteps", steps).err
    left, data = columns(path, "MODEL_DATA", "DATA")
    assert np.abs(left).max() < 1e-4 * np.abs(data).max()


def test_ranges_and_times_survive_their_text():
    generator = np.random.default_rng(0)
    for _ in range(50):
        mask = generator.random(12) < generator.random()
        mask[generator.integers(12)] = True
        text = ranges_text(np.flatnonzero(mask))
        np.testing.assert_array_equal(index_mask(index_ranges(text), 12), mask)
    times = Time("2023-12-31T23:30").mjd * 86400 + 600 * np.arange(7)
    assert time_text(times[3]) == "2024/01/01/00:00:00.0"
    for text in ("23:50~00:10", "2023-12-31T23:50:00+0:20", "31/23:50~2024/01/01/00:10:00"):
        assert np.flatnonzero(time_mask(text, times)).tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--spws", "0:20~30"), "channels 0~7"),
        (("--spws", "0:5~2"), "0:5~60"),
        (("--antennas", "!ea99"), "no antenna ea99"),
        (("--antennas", "N1 N2"), "CASA's syntax"),
        (("--antennas", "0') or mscal.baseline('1"), "CASA's syntax"),
        (("--timerange", "03:00~04:00"), "times 2020/01/01/11"),
        (("--timerange", "2020/13/01/11:00"), "times 2020/01/01/11"),
        (("--timesteps", "50~60"), "timesteps 0~11"),
        (("--intervals-out", 13), "only 12 timesteps"),
        (("--mf-weighting",), "--like-wsclean"),
    ],
)
def test_a_bad_selection_says_what_there_is(words, cause, refusal, master):
    assert cause in refusal("dirty", "--ms", master, *GRID, *words)


def test_whole_spectral_windows_stay_numbers():
    settings = DirtySettings(ms="a.ms", output_filename="o", spws="0, 2~3,5:1~4")
    assert settings.spws == (0, 2, 3, "5:1~4")
    with pytest.raises(PfbFacetedError, match="Nothing matches"):
        DirtySettings(ms="no*such.ms", output_filename="o")


@pytest.mark.slow
def test_snapshots_follow_a_varying_source_and_predict_it(command, path):
    time, data = columns(path, "TIME", "DATA")
    interval = np.unique(time, return_inverse=True)[1] // 3
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcol("DATA", data * (1 + interval)[:, None, None])
        table.putcol("FLAG_ROW", interval == 1)
    given = "--ms", path, "--intervals-out", 4
    run = command("hypersara", *given, *GRID, "--model-column", "OWN")
    assert "Interval 1 has no usable data" in run.err
    fluxes = [cube_of(f"{run.prefix}-t000{number}", "model").sum() for number in range(4)]
    np.testing.assert_allclose(np.divide(fluxes, fluxes[0]), [1, 0, 3, 4], rtol=0.03)
    start = fits.getval(f"{run.prefix}-t0002-cube-image.fits", "MJD-OBS")
    assert start * 86400 == pytest.approx(time[interval == 2].min(), abs=0.01)
    command("predict", *given, "--model", run.prefix, "--interpolate")
    for name in ("OWN", "MODEL_DATA"):
        model, data = (each[interval != 1] for each in columns(path, name, "DATA"))
        assert np.linalg.norm(data - model) < 0.02 * np.linalg.norm(data)
    again = "hypersara", *given, *GRID, "--model-column", "OWN", "--output-filename", run.prefix
    assert command(*again, "--resume").out.count("finished already") == 3
