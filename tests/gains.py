"""Valid sets with antenna gain errors."""

import numpy as np
import zarr
from astropy.io import fits
from casacore import tables
from observations import sky

from pfb_faceted import SimulateSettings, simulate

GRID = ("--nx", 64, "--cell-size", 4, "--nband", 2)


def simulated_set(folder, **settings):
    """Return a set of 27 antennas in scans of two integrations; its truth lies beside it."""
    fits.writeto(folder / "sky.fits", np.pad(sky(), 8))
    chosen = {"array": "vla-c", "nchan": 4, "freq_range": (1e9, 1.3e9), "ntime": 24, "hours": 2}
    prefix = {"sky": folder / "sky.fits", "output_filename": folder / "sim", "cell_size": 4}
    return simulate(SimulateSettings(**chosen | prefix | settings)).files[0]


def with_cross_hands(path):
    with tables.table(str(path), readonly=False, ack=False) as table:
        parallel_hands = table.getcol("DATA")
        data = np.zeros((*parallel_hands.shape[:2], 4), np.complex64)
        data[..., ::3] = parallel_hands
        table.removecols(["DATA", "FLAG"])
        for name, values, kind in (("DATA", data, "complex"), ("FLAG", data == 9, "boolean")):
            column = tables.makearrcoldesc(name, 0, shape=data.shape[1:], valuetype=kind)
            table.addcols(column, {"TYPE": "StandardStMan", "NAME": name, "SPEC": {}})
            table.putcol(name, values)
        for name in ("WEIGHT", "SIGMA"):
            table.putcol(name, table.getcol(name).repeat(2, axis=1))
    with tables.table(f"{path}/POLARIZATION", readonly=False, ack=False) as table:
        table.putcell("NUM_CORR", 0, 4)
        table.putcell("CORR_TYPE", 0, np.arange(5, 9))
        table.putcell("CORR_PRODUCT", 0, np.array(list(np.ndindex(2, 2))))


def corrupt(path, size, seed=0):
    """Give each antenna and scan a gain with errors of `size`; return (scan, antenna, 2, 2).

    Four correlations get full Jones matrices; two get one gain for both hands.
    """
    with tables.table(str(path), readonly=False, ack=False) as table:
        data, scans = table.getcol("DATA"), table.getcol("SCAN_NUMBER")
        draws = np.random.default_rng(seed).standard_normal((scans.max() + 1, 27, 2, 4))
        errors = size * draws.view(complex)
        gains = np.eye(2) + (errors if data.shape[2] == 4 else errors[..., :1, :1] * np.eye(2))
        first, second = (gains[scans, table.getcol(f"ANTENNA{n}")][:, None] for n in (1, 2))
        if data.shape[2] == 4:
            matrices = first @ data.reshape(*data.shape[:2], 2, 2) @ second.conj().swapaxes(2, 3)
            table.putcol("DATA", matrices.reshape(data.shape))
        else:
            table.putcol("DATA", data * (first * second.conj())[..., 0, :1])
    return gains


def write_gains(folder, path, gains, flags=None):
    """Write (scan, antenna, [direction,] 2, 2) gains as a term of QuartiCal's."""
    with tables.table(str(path), ack=False) as table:
        times, scans = table.getcol("TIME"), table.getcol("SCAN_NUMBER")
    with tables.table(f"{path}/ANTENNA", ack=False) as table:
        names = np.array(table.getcol("NAME"))
    with tables.table(f"{path}/SPECTRAL_WINDOW", ack=False) as table:
        frequency = table.getcell("CHAN_FREQ", 0).mean()
    for scan in range(1, len(gains)):
        group = zarr.open_group(str(folder / f"G_{scan}"), "w")
        group.attrs.update(FIELD_ID=0, DATA_DESC_ID=0, SCAN_NUMBER=scan)
        values = gains[scan, ::-1].reshape(1, 1, len(names), -1, 4).copy()
        is_flagged = np.zeros(values.shape[:-1], np.int8)
        is_flagged[0, 0] = 0 if flags is None else flags[scan, ::-1, None]
        values[is_flagged == 1] = 1, 0, 0, 1
        group.update(gains=values, gain_flags=is_flagged, antenna=names[::-1])
        group.update(gain_time=[times[scans == scan].mean()], gain_freq=[frequency])
        group["correlation"] = np.array(["RR", "RL", "LR", "LL"])
