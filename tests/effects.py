"""Beams and direction-dependent gains by the measurement equation, without the product."""

import numpy as np
import zarr
from observations import CELL, FREQUENCY, Fields, Rows, moved, tracks, write_set
from oracles import ARCSEC, LIGHT_SPEED, directions

CENTRE = (1.0, 0.6)
# A dish with a beam of 112 arcsec at 1 GHz.
DISH = 625.0
BEAM = ("--beam", f"gaussian:{DISH}")


def gaussian(angle, frequency):
    power = np.exp(-4 * np.log(2) * (angle * DISH * frequency / LIGHT_SPEED / 1.13) ** 2)
    return power * (power >= 0.01)


def offset_centre(east, north):
    """Return the RA and Dec that lie so many arcsec from CENTRE, in the SIN projection."""
    east, north, (ra, dec) = east * ARCSEC, north * ARCSEC, CENTRE
    n = np.sqrt(1 - east**2 - north**2)
    across = n * np.cos(dec) - north * np.sin(dec)
    return ra + np.arctan2(east, across), np.arcsin(north * np.cos(dec) + n * np.sin(dec))


def measured(cube, columns, frequency, aim=None, gain=None, cell=CELL):
    """Return (row, channel) visibilities about CENTRE of a plane for each channel.

    `aim` is the pointing in arcsec. `gain(scans, antennas, l, m)` gives (row, pixel) gains.
    """
    pixels = np.nonzero(cube.any(axis=0))
    lmn = directions(*pixels, cube.shape[1:], cell * ARCSEC)
    factors, values = 1, []
    if gain:
        ends = [gain(columns["SCAN_NUMBER"], columns[f"ANTENNA{n}"], *lmn.T[:2]) for n in (1, 2)]
        factors = ends[0] * ends[1].conj()
    for plane, hertz in zip(cube, frequency, strict=True):
        flux = plane[pixels]
        if aim is not None:
            flux = flux * gaussian(np.hypot(*(lmn[:, :2] - np.multiply(aim, ARCSEC)).T), hertz)
        waves = np.exp(2j * np.pi * hertz / LIGHT_SPEED * columns["UVW"] @ lmn.T)
        values.append((factors * waves) @ flux)
    return np.transpose(values)


def rows_of(signal, columns, noise, frequency=FREQUENCY, seed=0):
    draws = np.random.default_rng(seed).standard_normal((*signal.shape, 4)).view(complex)
    more = {"DATA": signal[..., None] + noise * draws, "FLAG": np.zeros(draws.shape, bool)}
    return Rows(
        np.array(frequency), columns | more | {"WEIGHT": np.full((len(signal), 2), noise**-2.0)}
    )


def mosaic(path, cube, aims, noise, frequency=FREQUENCY, gain=None, **geometry):
    """Write a field for each pointing, phased to that pointing."""
    pieces, centres = [], [offset_centre(*aim) for aim in aims]
    for field, (aim, centre) in enumerate(zip(aims, centres, strict=True)):
        columns = tracks(**geometry)
        columns["FIELD_ID"] += field
        rows = rows_of(
            measured(cube, columns, frequency, aim, gain), columns, noise, frequency, field
        )
        pieces.append(moved(rows, CENTRE, centre))
    joined = {name: np.concatenate([rows[name] for rows in pieces]) for name in pieces[0].columns}
    fields = Fields([f"p{n}" for n in range(len(aims))], centres)
    return write_set(path, Rows(np.array(frequency), joined), fields=fields)


def linear_gains(size, slope, antennas=12, seed=0):
    """Return (scan, antenna, 3) coefficients of 1, l and m over 100 arcsec, and their function."""
    draws = np.random.default_rng(seed).standard_normal((5, antennas, 6)).view(complex)
    table = [1, 0, 0] + draws * [size, slope, slope]

    def gain(scans, antennas, east, north):
        return table[scans, antennas] @ [1 + 0 * east, east / 100 / ARCSEC, north / 100 / ARCSEC]

    return table, gain


def write_dde(path, table, columns):
    """Write those coefficients as docs/calibration.md says."""
    root = zarr.open_group(str(path), "w")
    root.attrs.update(format="pfb-faceted gains", format_version=1, degree=1)
    root.attrs.update(ra=CENTRE[0], dec=CENTRE[1], scale=100 * ARCSEC)
    root["frequency"] = [1e9]
    times = [columns["TIME"][columns["SCAN_NUMBER"] == scan] for scan in range(1, 5)]
    group = root.create_group("set0")
    group.update(
        start=[t.min() for t in times], stop=[t.max() for t in times], gains=table[None, 1:]
    )
    group["antenna"] = np.arange(table.shape[1]).astype(str)
    return path
