"""Each visibility takes the RECEPTOR_ANGLE of its own antenna, feed, window and time."""

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from observations import Rows, tracks, write_set

ANTENNAS = 4
START, END = 5e9, 5e9 + 28800
# `write_set` gives its only window this number.
WINDOW = 0
ALWAYS = 0.0, 0.0
FIRST_HALF, SECOND_HALF = (START + 5000, 12000.0), (START + 20000, 18000.0)
# FEED's rows of each antenna as (feed, window, time, interval, degrees); and the true degrees of
# each of the four integrations, the last two of which have the given feed.
CASES = {
    "windows": ([(0, 1, *ALWAYS, 70), (0, WINDOW, *ALWAYS, 20), (0, 2, *ALWAYS, 5)], 0, [20] * 4),
    "all windows": ([(0, 1, *ALWAYS, 70), (0, -1, *ALWAYS, 20)], 0, [20] * 4),
    "own window first": ([(0, -1, *ALWAYS, 70), (0, WINDOW, *ALWAYS, 20)], 0, [20] * 4),
    "feeds": ([(1, -1, *ALWAYS, 70), (0, -1, *ALWAYS, 20)], 1, [20, 20, 70, 70]),
    "times": ([(0, -1, *SECOND_HALF, 70), (0, -1, *FIRST_HALF, 20)], 0, [20, 20, 70, 70]),
    "own for a while": ([(0, -1, *ALWAYS, 70), (0, WINDOW, *FIRST_HALF, 20)], 0, [20, 20, 70, 70]),
    "stale times": ([(0, -1, START - 1e6, 60.0, 70), (0, -1, END, 60.0, 20)], 0, [20] * 4),
    "stale windows": ([(0, 5, *ALWAYS, 20), (0, 6, *ALWAYS, 20)], 0, [20] * 4),
}


def turned_set(path, feed_rows, later_feed=0, degrees=(0,) * 4):
    """Write a central point with Q = 0.2 Jy, seen by equatorial dishes with circular feeds."""
    columns = tracks(antennas=ANTENNAS, times=4)
    step = np.unique(columns["TIME"], return_inverse=True)[1]
    columns["FEED1"] = columns["FEED2"] = later_feed * (step >= 2)
    # Each antenna's feed is turned by 3 degrees more than the last one's.
    first, second = (np.radians(np.take(degrees, step) + 3 * columns[f"ANTENNA{e}"]) for e in "12")
    phases = np.stack([second - first, -first - second, first + second, first - second], axis=-1)
    columns["DATA"] = (np.array([1, 0.2, 0.2, 1]) * np.exp(1j * phases))[:, None]
    columns["FLAG"] = np.zeros(columns["DATA"].shape, bool)
    columns["WEIGHT"] = np.ones((len(step), 4))
    write_set(path, Rows(np.array([1e9]), columns, correlations=("RR", "RL", "LR", "LL")))
    with tables.table(f"{path}/ANTENNA", readonly=False, ack=False) as table:
        table.addrows(ANTENNAS - 1)
        table.putcol("POSITION", np.tile([6.378e6, 0, 0], (ANTENNAS, 1)))
        table.putcol("MOUNT", ["EQUATORIAL"] * ANTENNAS)
    names = "ANTENNA_ID", "FEED_ID", "SPECTRAL_WINDOW_ID", "TIME", "INTERVAL"
    rows = [(antenna, *row) for row in feed_rows for antenna in range(ANTENNAS)]
    with tables.table(f"{path}/FEED", readonly=False, ack=False) as table:
        table.addrows(len(rows))
        for at, (*keys, angle) in enumerate(rows):
            angles = np.radians(angle + 3 * keys[0] + np.array([0, 90]))
            table[at] = dict(zip(names, keys, strict=True)) | {"RECEPTOR_ANGLE": angles}
    return "dirty", "--ms", path, "--nx", 16, "--cell-size", 4, "--pol", "QU", "--parallactic"


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_polarisation_is_the_skys(case, command, tmp_path):
    run = command(*turned_set(tmp_path / "a.ms", *case))
    found = [np.squeeze(fits.getdata(f"{run.prefix}-{e}-dirty.fits"))[8, 8] for e in "QU"]
    assert found == pytest.approx([0.2, 0], abs=1e-4)


def test_other_windows_that_differ_are_not_guessed_from(refusal, tmp_path):
    given = turned_set(tmp_path / "a.ms", [(0, 5, *ALWAYS, 20), (0, 6, *ALWAYS, 70)])
    assert "no row for feed 0 of antenna 0 in spectral window 0" in refusal(*given)
