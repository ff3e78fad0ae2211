"""All intervals have the frame and the bands of the whole selection."""

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from line_data import channels, line_rows
from observations import write_set
from oracles import cube_of

GIVEN = "--nx", 16, "--cell-size", 4, "--channels-per-band", 1, "--intervals-out", 2


def snapshot(path, frequency, days, frame):
    """Write a minute's data of a central point, whose flux is its channel's number."""
    rows = line_rows(frequency, [(1.0 + np.arange(len(frequency)), (24, 24), 0)], noise=1e-3)
    rows = rows.change(TIME=5e9 + 86400 * days + (rows["TIME"] - 5e9) / 480)
    write_set(path, rows, spectral_frame=frame)
    with tables.table(f"{path}/ANTENNA", readonly=False, ack=False) as table:
        table.putcell("POSITION", 0, [6.378e6, 0, 0])
    return path


def test_sets_with_other_channels(command, tmp_path):
    frequency = channels(4)
    first = snapshot(tmp_path / "a.ms", frequency[:3], 0, 1)
    second = snapshot(tmp_path / "b.ms", frequency[1:], 1, 1)
    run = command("dirty", "--ms", first, second, *GIVEN)
    for label, fluxes in (("t0000", [1, 2, 3, 0]), ("t0001", [0, 1, 2, 3])):
        spectrum = np.nan_to_num(cube_of(f"{run.prefix}-{label}", "dirty")[:, 8, 8])
        assert spectrum == pytest.approx(fluxes, abs=1e-3)


def test_a_drift_that_only_the_whole_shows(command, tmp_path):
    sets = [snapshot(tmp_path / f"{days}.ms", channels(6), days, 5) for days in (0, 90)]
    intervals = command("dirty", "--ms", *sets, *GIVEN)
    whole = command("dirty", "--ms", *sets, *GIVEN[:-2])
    wanted = fits.getdata(f"{whole.prefix}-cube-dirty.fits", "FREQUENCIES")["FREQ"]
    for label in ("t0000", "t0001"):
        path = f"{intervals.prefix}-{label}-cube-dirty.fits"
        assert fits.getval(path, "SPECSYS") == "LSRK"
        np.testing.assert_array_equal(fits.getdata(path, "FREQUENCIES")["FREQ"], wanted)
