"""Gains in QuartiCal's layout. tests/toolchain has those that QuartiCal itself writes."""

import numpy as np
import pytest
from casacore import tables
from gains import GRID, corrupt, simulated_set, with_cross_hands, write_gains
from oracles import ARCSEC, LIGHT_SPEED, cube_of, dirty_pixels

NATURAL = (*GRID[:-1], 1, "--weighting", "natural")


@pytest.mark.parametrize("is_full", [False, True])
def test_gains_are_undone_with_their_flags_and_weights(is_full, command, tmp_path):
    path = simulated_set(tmp_path, ntime=8, hours=0.8)
    if is_full:
        with_cross_hands(path)
    with tables.table(str(path), ack=False) as table:
        names = ("DATA", "UVW", "SCAN_NUMBER", "ANTENNA1", "ANTENNA2")
        clean, uvw, scans, first, second = map(table.getcol, names)
    gains = corrupt(path, 0.2)
    flags = np.zeros(gains.shape[:2], bool)
    flags[2, 5] = True
    write_gains(tmp_path / "gains.qc/G", path, gains, flags)
    run = command("dirty", "--ms", path, *NATURAL, "--gain-table", f"{tmp_path}/gains.qc::G")
    kept = ~flags[scans, first] & ~flags[scans, second]
    assert run.summary["left_out"]["flagged_gain"] == 4 * np.sum(~kept) > 0
    inverse = np.linalg.inv(gains)
    mixing = np.einsum("rfa,rfb->rab", inverse[scans, first], inverse[scans, second].conj())
    weight = np.repeat(kept / np.sum(np.abs(mixing) ** 2, axis=(1, 2)), 4)
    points = (uvw[:, None] * np.linspace(1e9, 1.3e9, 4)[:, None] / LIGHT_SPEED).reshape(-1, 3)
    pixels, values = np.arange(3, 64, 5), clean[..., [0, -1]].mean(axis=2).ravel()
    wanted = dirty_pixels(points, values, weight, pixels, pixels, (64, 64), 4 * ARCSEC)
    found = cube_of(run.prefix, "dirty")[0]
    assert np.abs(found[pixels, pixels] - wanted).max() < 1e-4 * found.max()


def test_gains_that_do_not_fit_are_refused_by_name(refusal, tmp_path):
    path, folder = simulated_set(tmp_path, ntime=8, hours=0.8), tmp_path / "gains.qc"
    gains, line = corrupt(path, 0.1), ("dirty", "--ms", path, *NATURAL, "--gain-table")
    assert "does not exist" in refusal(*line, folder)
    write_gains(folder / "G", path, gains)
    write_gains(folder / "B", path, gains[:3])
    assert "holds the terms B, G" in refusal(*line, folder)
    assert "no gains for field 0, scan 3" in refusal(*line, folder / "B")
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcol("TIME", table.getcol("TIME") + 86400)
    assert "The times of" in refusal(*line, folder / "G")
