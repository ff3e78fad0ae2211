"""Skies of points and Gaussians that know nothing of the pixels, observed without the product."""

from typing import NamedTuple

import numpy as np
from astropy.io import fits
from effects import rows_of
from observations import CELL, FREQUENCY, tracks
from oracles import ARCSEC, LIGHT_SPEED, directions

SIZE = 64
GRID = ("--nx", SIZE, "--cell-size", CELL)
ARRAY = {"antennas": 20, "times": 12}


class Source(NamedTuple):
    """The flux is at 1 GHz, the full widths are in pixels, and the angle is in degrees."""

    flux: float
    row: float
    column: float
    major: float = 0.0
    minor: float = 0.0
    angle: float = 0.0
    index: float = -0.7

    def flux_at(self, frequency):
        return self.flux * (np.asarray(frequency) / 1e9) ** self.index


FIELD = [
    Source(2.0, 20.3, 41.6, index=-1.1),
    Source(0.5, 44.5, 18.5, 3, 3, index=0.4),
    Source(1.0, 18.7, 17.2, 5, 2.5, 30),
    Source(0.02, 46.2, 45.9),
]
BEYOND = [Source(3.0, 40.4, 131.3, index=-2), Source(1.0, -3.6, 30.2)]


def signal_of(sources, uvw, frequency=FREQUENCY, size=SIZE):
    """Return (row, channel) visibilities of baselines in metres."""
    per_metre = np.asarray(frequency) / LIGHT_SPEED
    total = np.zeros((len(uvw), len(per_metre)), complex)
    for each in sources:
        place = directions(np.array(each.row), np.array(each.column), (size, size), CELL * ARCSEC)
        turned = (uvw[:, 1] + 1j * uvw[:, 0]) * np.exp(-1j * np.radians(each.angle))
        widths = np.hypot(each.major * turned.real, each.minor * turned.imag) * CELL * ARCSEC
        envelope = np.exp(-((np.pi * widths[:, None] * per_metre) ** 2) / (4 * np.log(2)))
        waves = np.exp(2j * np.pi * (uvw @ place)[:, None] * per_metre)
        total += each.flux_at(frequency) * envelope * waves
    return total


def observed(sources, noise=0.02, frequency=FREQUENCY, size=SIZE, seed=0, **array):
    columns = tracks(**ARRAY | array)
    signal = signal_of(sources, columns["UVW"], frequency, size)
    return rows_of(signal, columns, noise, frequency, seed)


def table_of(run, sources=None):
    """Return a run's components, or the nearest to each source; and their frequency."""
    table, header = fits.getdata(f"{run.prefix}-sources.fits", "SOURCES", header=True)
    if sources is not None:
        distances = [np.hypot(table["Y"] - 1 - s.row, table["X"] - 1 - s.column) for s in sources]
        table = table[np.argmin(distances, axis=1)]
    return table, header["REFFREQ"]


def chi_square(run):
    return np.mean([band["reduced_chi_square"] for band in run.summary["bands"]])


def assert_found(run, sources, flux=0.01, pixels=0.05):
    found, frequency = table_of(run, sources)
    wanted = [each.flux_at(frequency) for each in sources]
    np.testing.assert_allclose(found["FLUX"], wanted, rtol=flux, atol=1e-3)
    np.testing.assert_allclose(found["Y"] - 1, [each.row for each in sources], atol=pixels)
    np.testing.assert_allclose(found["X"] - 1, [each.column for each in sources], atol=pixels)
